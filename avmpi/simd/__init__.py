"""The 16-lane type, its maths, random streams and compiling. It knows no physiology."""
