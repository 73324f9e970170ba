"""From a file's bytes to its text: compression and character encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from pathlib import Path
from typing import IO, cast

import charset_normalizer

from torchtt.files.options import TableError, excerpt, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# On a few words, a detector that may choose among all code pages often picks one that nobody uses.
_LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257", "mac_roman", "cp850", "iso8859_2"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "cp949"]
_OTHER_PAGES += ["gb18030", "big5", "euc_jp", "koi8_r"]
# Nor can it tell Latin pages apart on a few names. The right one gives the letters of a single language.
_ALPHABETS = {
    "cp1252": ("àâæçéèêëîïôœùûü", "äöüßé", "áéíñóúü", "áàâãçéêíóôõú", "àèéìòù", "åäæöøé", "áðéíóúýþæö"),
    "cp1250": ("áčďéěíňóřšťúůýžäĺľôŕ", "ąćęłńóśźż", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
    "cp1254": ("çğıİöşüâî",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž"),
}
# What other code pages look like when read as cp1252: runs of accents, or signs inside words.
_NOT_WESTERN = re.compile(
    r"\ufffd|[^\x00-\x7f]{4}|[À-ÿ]{3}|[ƒˆ˜¤¦¨¬¯¸Ÿ]|[^\W\d_][£¥©±³¹¼½¾¿¡§¶†‡‰‹›‚„][^\W\d_]|[£¥][^\W\d_]"
)
_SCAN_BYTES = 2**20
_SCANS = 64


def open_bytes(path: Path) -> IO[bytes]:
    """Open a file, unpacking it if its first bytes say that it is compressed."""
    with path.open("rb") as file:
        start = file.read(10)
    if start.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.open(path))
    if re.match(rb"BZh\d1AY&SY", start):
        return bz2.open(path)
    return lzma.open(path) if start.startswith(b"\xfd7zXZ") else path.open("rb")


def open_text(path: Path, encoding: str) -> IO[str]:
    """Open a file as text, past its byte-order mark, with every kind of line end read as one."""
    text = io.TextIOWrapper(open_bytes(path), encoding)
    try:
        if text.read(1) != "\ufeff":
            text.seek(0)
    except BaseException:
        text.close()
        raise
    return text


def detect_encoding(path: Path) -> str:
    """The encoding that the file marks, else UTF-8 if it fits, else a guess that comes with a warning."""
    with open_bytes(path) as file:
        sample = file.read(_SCAN_BYTES)
        if encoding := _marked_encoding(sample):
            return encoding
        if len(re.findall(rb"[\x01-\x08\x0e-\x19]", sample[:4096])) > len(sample[:4096]) / 50:
            raise TableError("This is not a table in a known format. Save it as CSV, Parquet, xlsx or npy.")
        for _ in range(_SCANS):
            if not sample.isascii():
                return _unmarked_encoding(sample + file.readline(_SCAN_BYTES))
            sample = sample[sample.rfind(b"\n") + 1 :][-1000:] + file.read(_SCAN_BYTES)
    return "utf-8"


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit and separator.
    even, odd = start[:4096:2].count(0), start[1:4096:2].count(0)
    if max(even, odd) > len(start[:4096]) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _unmarked_encoding(sample: bytes) -> str:
    as_utf8 = codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    invalid = as_utf8.count("\ufffd") - sample.count("\ufffd".encode())
    valid = len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) - invalid
    if valid >= 2 * invalid:
        return "utf-8"  # A stray byte is then reported with its place, when the text is read.
    # Numbers tell nothing of a code page, and would drown the words that do.
    cells = (cell for cell in re.split(rb'[,;\t\r\n"]', sample) if not cell.isascii())
    words = list(dict.fromkeys(cells))[:2000]
    encoding = _code_page(b" ".join(words))
    warn(
        f"The file is not UTF-8 and was read as {encoding}, which gives "
        f"{excerpt(b', '.join(words[:5]).decode(encoding, 'replace'))}. "
        "If that is wrong, set the option encoding."
    )
    return encoding


def _code_page(words: bytes) -> str:
    high = bytes(byte for byte in words if byte > 127)
    latin = len(high) < 2 * len(re.findall(rb"[A-Za-z]", words)) and not re.search(rb"[\x80-\xff]{5}", words)
    if latin:
        for page, alphabets in _ALPHABETS.items():
            letters = set(high.decode(page, "replace"))
            if any(letters <= set(alphabet + alphabet.upper()) for alphabet in alphabets):
                return page
    if not _NOT_WESTERN.search(words.decode("cp1252", "replace")):
        return "cp1252"
    pages = _LATIN_PAGES + _OTHER_PAGES if latin else _OTHER_PAGES
    if (best := charset_normalizer.from_bytes(words, cp_isolation=pages).best()) is None:
        raise TableError("The file is not UTF-8, and its encoding is unclear. Set the option encoding.")
    return best.encoding
