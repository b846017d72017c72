"""Text tables."""


def decode_text(raw: bytes) -> str:
    try:
        return raw.decode("utf-8-sig")
    except UnicodeError:
        return raw.decode("latin-1")
