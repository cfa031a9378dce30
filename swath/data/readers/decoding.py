"""From the bytes of a text file, compressed or not and in any encoding, to plain UTF-8."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zipfile
import zlib

from swath.errors import DataWarning, warn

# UTF-32's mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_WORD_WITH_ACCENT = re.compile(r"[A-Za-z]{0,20}[^\x00-\x7f]+[A-Za-z]*")
_AS_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}
_ENCODING_CURE = "encoding='cp1251' (--encoding cp1251), or cp1250, cp1252, gbk, cp932, cp949"
_FORMATS = (
    "swath reads CSV, TSV, xlsx, Parquet, NetCDF, Zarr, GeoTIFF, JPEG 2000, HDF5, HDF4, GeoJSON, "
    "GeoPackage and shapefiles"
)
_SPREADSHEET = "It is a spreadsheet workbook, but not a plain .xlsx. Save it as that, or as CSV."


def decompress(data: bytes) -> bytes:
    """Unpack gzip, bzip2, xz or a zip archive of one file. Other bytes pass through."""
    try:
        if data.startswith(b"\x1f\x8b"):
            return gzip.decompress(data)
        if re.match(rb"BZh\d1AY&SY", data):
            return bz2.decompress(data)
        if data.startswith(b"\xfd7zXZ"):
            return lzma.decompress(data)
        if data.startswith(b"PK\x03\x04"):
            return _only_member(zipfile.ZipFile(io.BytesIO(data)))
    except (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        raise ValueError(f"It cannot be unpacked ({e}). Fetch or save it again.") from e
    return data


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    """Return the text as UTF-8 with composed accents, Unix line ends and no byte-order mark."""
    if re.match(rb"RD[ABX][23]\n|X\n\0\0\0", data):
        raise ValueError(
            "It is an R data file. Export its table from R with write.csv(x, 'x.csv', "
            "row.names = FALSE) and read that."
        )
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(_SPREADSHEET)
    encoding = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    if encoding is None and re.search(rb"[\x01-\x08\x0e-\x19]", data[:4096]):
        raise ValueError(f"It is not text, nor a known format. {_FORMATS}; unpack it if need be.")
    if encoding is not None or not data.isascii():
        text = _decode(data, encoding).removeprefix("\ufeff")
        data = unicodedata.normalize("NFC", text).encode()
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    return data.replace(b"\0", b"").removesuffix(b"\x1a")


def _only_member(archive: zipfile.ZipFile) -> bytes:
    names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise ValueError(_SPREADSHEET)
    if len(names) != 1:
        raise ValueError(f"It is an archive of {len(names)} files. Unpack it and name one.")
    return archive.read(names[0])


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 by the zero that accompanies each digit and Latin letter."""
    even, odd = data[0:2000:2], data[1:2000:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return name
    return None


def _decode(data: bytes, encoding: str | None) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. Use {_ENCODING_CURE}.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        problem = f"Line {line} is not valid {encoding or 'UTF-8'}"
    text = data.decode("utf-8", "surrogateescape")
    words = [word for word in _WORD_WITH_ACCENT.findall(text) if _UNDECODED.search(word)]
    # Western languages put accents among plain letters; other scripts fill whole words with them.
    if encoding is not None or any(re.search(r"[^\x00-\x7f]{3}", word) for word in set(words)):
        raise ValueError(f"{problem}. Name the file's code page, as in {_ENCODING_CURE}.")
    warn(
        f"{problem}, so it was read as Western European text (cp1252): "
        f"{words[0].translate(_AS_WESTERN)!r}. If that is wrong, pass {_ENCODING_CURE}.",
        DataWarning,
    )
    return text.translate(_AS_WESTERN)
