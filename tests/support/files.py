"""Record files written byte by byte from the standards, independently of the readers."""

import struct

import numpy as np

SEGY_TYPES = {2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1", 9: "i8", 10: "u4", 11: "u2", 16: "u1"}
FOUR_BYTES = {9, 13, 17, 41, 45, 49, 73, 77, 81, 85}


def ibm(value, unnormalised=False):
    if value == 0:
        return 0
    exponent = int(np.floor(np.log2(abs(value)) / 4)) + 1 + unnormalised
    return (value < 0) << 31 | (exponent + 64) << 24 | round(abs(value) / 16.0**exponent * 2**24)


def segy_samples(trace, code, order, unnormalised):
    if code == 1:
        return struct.pack(f"{order}{len(trace)}I", *(ibm(float(v), unnormalised) for v in trace))
    if code == 7:
        return b"".join(
            int(v).to_bytes(3, "big" if order == ">" else "little", signed=True) for v in trace
        )
    return np.asarray(trace).astype(order + SEGY_TYPES[code]).tobytes()


def segy(
    path,
    traces,
    *,
    order=">",
    code=5,
    interval=250,
    headers=None,
    binary=(),
    text=b"",
    su=False,
    loose=False,
):
    """`headers` maps a byte to one value or each trace's; `binary` has (byte, code, value)."""
    head = bytearray(b" " * 3200 + bytes(400))
    for byte, kind, value in [
        (3217, "H", interval),
        (3221, "H", len(traces[0])),
        (3225, "h", code),
        *binary,
    ]:
        struct.pack_into(order + kind, head, byte - 1, value)
    content = b"" if su else bytes(head) + text
    for index, trace in enumerate(traces):
        header = bytearray(240)
        for byte, value in ({115: len(trace), 117: interval} | (headers or {})).items():
            kind = "i" if byte in FOUR_BYTES else "H" if byte in (115, 117) else "h"
            struct.pack_into(
                order + kind, header, byte - 1, int(value[index] if np.ndim(value) else value)
            )
        content += bytes(header) + segy_samples(trace, code, order, loose)
    path.write_bytes(content)
    return path


def seg2_strings(keywords, order):
    texts = [f"{key} {value}".encode("latin-1") + b"\0" for key, value in keywords.items()]
    block = b"".join(struct.pack(order + "H", len(text) + 2) + text for text in texts) + b"\0\0"
    return block + bytes(-len(block) % 4)


def seg2_samples(trace, code, order):
    if code != 3:
        return (
            np.asarray(trace).astype(order + {1: "i2", 2: "i4", 4: "f4", 5: "f8"}[code]).tobytes()
        )
    packed = b""
    for group in np.asarray(trace, int).reshape(-1, 4).tolist():
        exponents = [max(abs(v).bit_length() - 15, 0) for v in group]
        mantissas = [
            abs(v) >> e if v >= 0 else ~(abs(v) >> e) for v, e in zip(group, exponents, strict=True)
        ]
        packed += struct.pack(
            order + "H4h", sum(e << 4 * k for k, e in enumerate(exponents)), *mantissas
        )
    return packed


def seg2(path, traces, *, order="<", code=4, shared=None, each=None):
    """`each` maps a keyword to a value, or to a list of each trace's; None leaves it out."""
    count = len(traces)
    strings = seg2_strings({"UNITS": "METERS"} if shared is None else shared, order)
    blocks, pointers, at = [], [], 32 + 4 * count + len(strings)
    for index, trace in enumerate(traces):
        given = {"SAMPLE_INTERVAL": 0.00025} | (each or {})
        own = {k: v[index] if isinstance(v, list) else v for k, v in given.items() if v is not None}
        text, data = seg2_strings(own, order), seg2_samples(trace, code, order)
        blocks.append(
            struct.pack(order + "HHIIB19x", 0x4422, 32 + len(text), len(data), len(trace), code)
            + text
            + data
        )
        pointers.append(at)
        at += len(blocks[-1])
    head = struct.pack(order + "HHHHB2sB2s18x", 0x3A55, 1, 4 * count, count, 1, b"\0", 1, b"\n")
    path.write_bytes(head + struct.pack(f"{order}{count}I", *pointers) + strings + b"".join(blocks))
    return path


def shot(path, traces, source, receivers, **each):
    return seg2(
        path, traces, each={"SOURCE_LOCATION": source, "RECEIVER_LOCATION": list(receivers), **each}
    )
