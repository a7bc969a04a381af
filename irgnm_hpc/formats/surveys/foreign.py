"""Survey formats that have no reader here, so that a refusal can name them."""

import re

from .lines import Lines

WAY_IN = (
    "Export it for Res2DInv, or save its readings as a table with the columns a,b,m,n,r and give the positions with "
    "--electrodes."
)

_SIGNATURES = {
    "an AGI Sting or SuperSting file (.stg)": r"advanced geosciences|^\s*\d+, *user *, *\d{8},",
    "an ABEM Terrameter file (.amp)": r"rows header/data/topography",
    "an ABEM Terrameter LS export": r"app\.r\(ohmm\)",
    "a Lippmann file (.tx0)": r"\* electrode positions \*",
    "a GF Instruments ARES file (.2dm)": r"\bc1\[el\]",
    "an MPT DAS-1 or ERTLab file": r"^#elec_start",
}


def foreign_format(lines: Lines) -> str | None:
    top = "\n".join(line[:2000] for line in lines.raw[:300])
    for name, signature in _SIGNATURES.items():
        if re.search(signature, top, re.IGNORECASE | re.MULTILINE):
            return name
    if len(lines.filled) < 3 or not (count := lines.filled[0].scalar()) or not count.is_integer():
        return None
    # Both have a count, and then rows that begin with their own number.
    rows = [line.cells() for line in lines.filled[1 : 1 + int(min(max(count, 2), 10))]]
    if all(row[:1] == [str(number)] for number, row in enumerate(rows, 1)):
        if all(len(row) > 5 and "".join(row[:5]).isdecimal() for row in rows):
            return "a protocol.dat of R2, R3t or ResIPy"
        if all(len(row) == 5 and row[4] in ("0", "1") for row in rows):
            return "an E4D survey file (.srv)"
    return None
