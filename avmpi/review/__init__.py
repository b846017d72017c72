"""The page on which a person looks at the beats and corrects them."""
