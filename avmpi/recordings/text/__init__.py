"""Tables in text, and the signals or beats that they hold."""
