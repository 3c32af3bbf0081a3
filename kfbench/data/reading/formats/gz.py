"""A file of any format, packed by gzip."""

import gzip
import io
import zlib

from kfbench.basics import limits
from kfbench.basics.errors import LineError

MAGIC = b"\x1f\x8b\x08"


def unpack(raw: bytes) -> tuple[bytes, str]:
    """The content, and a warning if its end is lost."""
    packed, content = io.BytesIO(raw), io.BytesIO()
    warning = ""
    try:
        with gzip.GzipFile(fileobj=packed) as file:
            while block := file.read1(1 << 20):
                content.write(block)
                # Judged as it goes, so that a bomb is stopped at its start.
                most = max(limits.UNPACKED_RATIO * packed.tell(), limits.UNPACKED_FREELY)
                if content.tell() > min(most, limits.UNPACKED_BYTES):
                    raise LineError(
                        f"passes the limit for a .gz file: {limits.UNPACKED_BYTES:,} bytes "
                        f"unpacked, or {limits.UNPACKED_RATIO} times its size. "
                        "Unpack it first."
                    )
    except EOFError:
        warning = "the packed data is cut short, so its end is lost."
    except (OSError, zlib.error):
        # The checksum covers the whole, so no part of the content can be trusted.
        raise LineError("is a damaged .gz file. Copy or pack it again.") from None
    data = content.getvalue()
    if warning and b"\0" not in data[:4096]:  # of text, half a line could pass for a row
        data = data[: data.rfind(b"\n") + 1 or None]
    if not data and warning:
        raise LineError("is a .gz file that is cut short. Copy or pack it again.")
    if data.startswith(MAGIC):
        raise LineError("is compressed twice. Unpack it first.")
    return data, warning
