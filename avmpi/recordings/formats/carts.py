"""The compressed formats of ECG carts, through ecgdatakit: SCP-ECG, and the XML of Philips and of Mortara."""

import struct
from pathlib import Path

from avmpi.errors import InputError
from avmpi.recordings.arrays import memory_lead
from avmpi.recordings.blocks import laid_out
from avmpi.recordings.files import file_size
from avmpi.recordings.libraries import from_extra, parsing
from avmpi.recordings.recording import Recording

MAX_CART_BYTES = 16 * 2**20
SCP, PHILIPS, MORTARA = "SCP-ECG", "Philips XML", "Mortara XML"
_PARSERS = {
    SCP: ("scp_ecg", "SCPECGParser"),
    PHILIPS: ("sierra_xml", "SierraXMLParser"),
    MORTARA: ("mortara_el250", "MortaraEL250Parser"),
}


def is_scp(head: bytes) -> bool:
    """Section 0 comes first, and its first pointer is to itself, at byte 7."""
    return len(head) >= 32 and struct.unpack_from("<H12xH4xI", head, 8) == (0, 0, 7)


def read_cart(path: Path, form: str) -> Recording:
    module, name = _PARSERS[form]
    parser = getattr(from_extra(f"ecgdatakit.parsing.parsers.{module}", "carts", path, form), name)()
    if (size := file_size(path)) > MAX_CART_BYTES:
        raise InputError(f"{path} holds {size >> 20:,} MiB; the limit for {form} is {MAX_CART_BYTES >> 20}. Use EDF.")
    with parsing(path, form):
        record = parser.parse(path)
        leads = [
            memory_lead(x.label, x.samples, float(x.sampling_rate), x.resolution_unit, x.resolution, x.offset)
            for x in record.leads
            if len(x.samples)
        ]
    if not leads:
        raise InputError(f"{path} is {form} without a rhythm strip. Export the ECG with its waveforms.")
    damaged = record.raw_metadata.get("checksum_valid") is False
    return Recording(
        name=path.stem,
        format=form,
        leads=laid_out(path, [(0.0, lead) for lead in leads]),
        clock=record.recording.date and record.recording.date.replace(tzinfo=None),
        files=(path,),
        warnings=(f"A checksum in {path.name} is wrong, so it may be damaged. Copy it again.",) * damaged,
        has_pacemaker=bool(record.patient.has_pacemaker),
    )
