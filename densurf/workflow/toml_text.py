"""Users' text, as it goes into the run files that densurf writes."""


def quoted(text: str) -> str:
    """A TOML string, which is also safe inside a comment."""
    plain = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(each if each.isprintable() else f"\\U{ord(each):08X}" for each in plain) + '"'
