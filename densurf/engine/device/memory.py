"""The size of a batch on a GPU."""

_SHARE = 0.5
"""The rest is for work space that the libraries take, and for the other models of a run."""


def members_in(free_bytes: int, member_bytes: int, most: int) -> int:
    """A power of two, so that small changes in the free memory do not change it, and halves are whole."""
    fitting = max(int(_SHARE * free_bytes) // max(member_bytes, 1), 1)
    return min(1 << (fitting.bit_length() - 1), most)
