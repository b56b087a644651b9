"""Formats that are not read. Each is known by its first bytes, and refused with a way to convert it."""

import re

EXPORT = "Export the table as CSV or .npy."


def _python(package: str, code: str) -> str:
    return f'Convert it after `pip install {package}`, with its name for FILE: python -c "{code}" FILE'


def _edf(kind: str) -> str:
    return _python(
        "edfio",
        f"import sys, edfio, numpy; s = edfio.read_{kind}(sys.argv[1]).signals; "
        "numpy.save('out.npy', numpy.rec.fromarrays([x.data for x in s], names=[x.label for x in s]))",
    )


TDMS = _python(
    "nptdms pandas",
    "import sys, nptdms; nptdms.TdmsFile(sys.argv[1]).groups()[0].as_dataframe().to_csv('out.csv')",
)
HDF5 = _python(
    "h5py", "import sys, h5py, numpy; numpy.save('out.npy', h5py.File(sys.argv[1])['DATASET'][()])"
)
MAT = _python(
    "scipy", "import sys, numpy, scipy.io; numpy.save('out.npy', scipy.io.loadmat(sys.argv[1])['VARIABLE'])"
)
FEATHER = _python(
    "pyarrow pandas", "import sys, pandas; pandas.read_feather(sys.argv[1]).to_parquet('out.parquet')"
)
SEED = _python(
    "obspy",
    "import sys, numpy, obspy; s = obspy.read(sys.argv[1]).merge(); n = min(map(len, s)); "
    "numpy.save('out.npy', numpy.rec.fromarrays([x.data[:n] for x in s], names=[x.id for x in s]))",
)
# After the version, an EDF header has 160 bytes about the patient and the recording, then a date and a time.
EDF_START = rb".{160}[ \d]\d\D[ \d]\d\D(?:[ \d]\d|yy)[ \d]\d\D[ \d]\d\D[ \d]\d *\d"
FOREIGN = (
    (rb"0 {7}" + EDF_START, f"an EDF file. {_edf('edf')}"),
    (rb"\xffBIOSEMI", f"a BDF file. {_edf('bdf')}"),
    (rb"TDS[mh].\0\0\0", f"a TDMS file. {TDMS}"),
    (rb"MATLAB 7\.3 MAT", f"a MATLAB MAT file of version 7.3, which is HDF5. {HDF5}"),
    (rb"MATLAB \d\.\d MAT", f"a MATLAB MAT file. {MAT}"),
    # Version 4 has no signature: a type, two sizes, a flag and the length of a name, then the name.
    (rb"[\0-\x34]\0\0\0.{3}\0.{3}\0[\0\1]\0\0\0[\2-\x40]\0\0\0[A-Za-z]\w*\0", f"a MATLAB MAT file. {MAT}"),
    (rb"(?:|.{512}|.{1024}|.{2048})\x89HDF\r\n", f"an HDF5 or NetCDF file. {HDF5}"),
    # Version 2 has a record's number, its quality, the codes of its station, and then a binary year.
    (rb"[\d \0]{6}[DRQM][ \0][\w \0-]{12}(?:[\x07\x08].|.[\x07\x08])", f"a miniSEED file. {SEED}"),
    (rb"MS\x03", f"a miniSEED file of version 3. {EXPORT}"),
    (rb"CDF[\x01\x02\x05]", f"a NetCDF file. {EXPORT}"),
    (rb"ARROW1\0|FEA1\0", f"an Arrow or Feather file. {FEATHER}"),
    (rb"(?:MDF     |UnFinMF )\d\.\d", f"an ASAM MDF file. {EXPORT}"),
    (rb"PK\x03\x04.{26}[^\0]{1,200}?\.npy", "an .npz archive. Save one array with numpy.save."),
    (rb"PK\x03\x04|7z\xbc\xaf|Rar!|.{257}ustar[\0 ]", "an archive. Unpack it, and name the file inside."),
    (rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", "compressed, but not with gzip. Unpack it, or pipe it in."),
    (rb"SQLite format 3\0", f"an SQLite database. {EXPORT}"),
    (rb"fLaC|OggS\0|ID3[\x02-\x04]", "compressed audio. Export it as WAV."),
    (rb'"TOB[123]"', "a binary Campbell table. Convert it to TOA5."),
    (rb"%PDF-", f"a PDF document. {EXPORT}"),
    (rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html)", f"an XML or HTML document. {EXPORT}"),
    (rb"version https://git-lfs", "a Git LFS pointer, not the recording. Fetch it with git lfs pull."),
)


def describe(head: bytes) -> str | None:
    """What a file that starts so is, and what to do about it, if it is one of these formats."""
    return next((what for pattern, what in FOREIGN if re.match(pattern, head[:4096], re.DOTALL)), None)


def needs_extra(what: str) -> str:
    return f'this is {what}. To read it, add the extra with pip install ".[files]", or save the table as CSV.'
