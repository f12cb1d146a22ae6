"""A reader for each program's own format. Each gives None for a file that is not its own."""

from jaxthermo.io.readers.formats import (
    bluelake,
    h5md,
    lammps,
    matlab,
    outlines,
    pandas_hdf5,
    plumed,
    sleap,
    trackmate,
    unread,
    xvg,
)

# These take the open file and the request.
HDF5 = (
    sleap.read_analysis,
    sleap.read_project,
    h5md.read,
    bluelake.read,
    pandas_hdf5.read,
    unread.refuse_hdf5,
)
# These take the text, the file's name and the request.
TEXT = {
    "TrackMate file": trackmate.read,
    "LAMMPS dump": lammps.read,
    "PLUMED file": plumed.read,
    "MTrackJ file": outlines.read_mtrackj,
    "QuB file": outlines.read_dwells,
    ".xvg file": xvg.read,
    "Octave file": matlab.read_octave,
}
