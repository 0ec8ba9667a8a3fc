"""The files in a zip archive, or else the file itself."""

import io
import zipfile
import zlib
from collections.abc import Iterator

from streamroute.errors import InputError
from streamroute_services.feeds.source import DOCUMENT_BYTES, Source, whole_bytes

ARCHIVE_MEMBERS = 20_000
ZIP = b"PK\x03\x04"
EMPTY_ZIP = b"PK\x05\x06"


def members(source: Source) -> Iterator[tuple[str, bytes]]:
    data = whole_bytes(source)
    if not data.startswith((ZIP, EMPTY_ZIP)):
        yield source.name, data
        return
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            files = [member for member in archive.infolist() if not member.is_dir()]
            if len(files) > ARCHIVE_MEMBERS or sum(member.file_size for member in files) > DOCUMENT_BYTES:
                raise InputError(
                    f"{source.name}: an archive may hold {ARCHIVE_MEMBERS:,} files "
                    f"and {DOCUMENT_BYTES:,} bytes",
                    "too_large",
                )
            for member in files:
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise InputError(f"{source.name}: only stored and deflated zip archives are read")
                with archive.open(member) as file:
                    yield f"{source.name}, {member.filename}", file.read(member.file_size)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{source.name}: is a damaged or encrypted zip archive: {error}") from None
