"""Formats that are known and not read, each with what to do instead."""

import re
from typing import TYPE_CHECKING

from jaxthermo._errors import InputError
from jaxthermo.io.readers.request import Request

if TYPE_CHECKING:
    import h5py

_STACK = "save it as a TIFF stack, and add --dynamics movie"
_TABLE = "export its table as CSV"
# How the file opens, what it is, and the cure.
_KNOWN = (
    (rb"\x80[\0-\x05]", "a pickle, which could run code", "save a CSV or .npz file instead"),
    (rb"II[*+]\0|MM\0[*+]|\x89PNG", "an image or a stack of them", "add --dynamics movie"),
    (rb"Octave-1-", "Octave's own binary format", "save it from Octave with -v7"),
    (
        rb"(\xef\xbb\xbf)?LabVIEW Measurement",
        "LabVIEW's measurement file (.lvm)",
        "save it as TDMS, or delete the lines above X_Value",
    ),
    (rb"\xda\xce\xbe\x0a", "Nikon's .nd2", _STACK),
    (rb"ZISRAWFILE", "Zeiss's .czi", _STACK),
    (rb"p\0\0\0.{4}\*", "Leica's .lif", _STACK),
    (rb"RIFF.{4}AVI|.{4}ftyp", "a video", _STACK),
    (rb"PQTTTR|PicoHarp|HydraHarp", "PicoQuant's list of photons", "bin it into a trace first"),
    (rb"..\(C\) CED 87|S64", "Spike2's recording", _TABLE),
    (rb"SQLite format 3", "an SQLite database", _TABLE),
    (rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]", "R's own format", _TABLE),
    (rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis", "an OpenDocument file", _TABLE),
    (rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\[', "JSON", _TABLE),
    (rb"%PDF-", "a PDF", _TABLE),
)
# What an HDF5 file holds, what it is, and the cure.
_IN_HDF5 = (
    ("objects/obj_type_1/coords", "btrack's HDF5", "save its tracks with btrack's export_CSV"),
    ("photon_data/timestamps", "Photon-HDF5, a list of photons", "bin it into a trace first"),
    ("DataSetInfo/Imaris", "Imaris's .ims", "export the statistics of positions"),
)


def refuse(opening: bytes) -> None:
    for pattern, what, cure in _KNOWN:
        if re.match(pattern, opening, re.S):
            raise InputError(f"This is {what}; {cure}.")


def refuse_hdf5(file: "h5py.File", request: Request) -> None:
    """Unless the user names the arrays to read."""
    for member, what, cure in () if request.variable or request.coords else _IN_HDF5:
        if member in file:
            raise InputError(f"This is {what}; {cure}.")
