"""Stand-ins for models, and writers of each format, from its specification or by its usual library."""

import hashlib
import io
import json
import struct
import tarfile
import wave
import zipfile
from types import SimpleNamespace

import h5py
import numpy as np
import openpyxl
import scipy.io

from jodest.io import Options, Part, read_batch, read_one

RATE_HZ = 1e6
BYTES = "application/octet-stream"


def radar(receivers=2, samples=8, rate_hz=RATE_HZ):
    return SimpleNamespace(data_kind="iq", shape=(receivers, samples), sample_rate_hz=rate_hz)


def front_end(*shape, rate_hz=RATE_HZ, **attributes):
    """A radar with a train of pulses, real samples or a sweep."""
    return SimpleNamespace(data_kind="iq", shape=shape, sample_rate_hz=rate_hz, **attributes)


def series(dimensions=1):
    return SimpleNamespace(
        data_kind="series", shape=None, sample_rate_hz=None, describe=lambda: {"dimensions": dimensions}
    )


def frames(*shape, seed=0):
    """Multiples of 1/128 in [-1, 1), which every datatype holds exactly."""
    parts = np.random.default_rng(seed).integers(-128, 128, (*shape, 2)) / 128
    return parts[..., 0] + 1j * parts[..., 1]


def as_body(body):
    """A dict of files is an upload of several."""
    return [Part(name, data) for name, data in body.items()] if isinstance(body, dict) else body


def one(body, model=None, content_type=BYTES, **options):
    return read_one(as_body(body), content_type, model or radar(), Options(**options))


def batch(body, model=None, content_type=BYTES, **options):
    return read_batch(as_body(body), content_type, model or radar(), Options(**options))


def stacked(items):
    return np.stack([item.observation.values for item in items])


def codes(item):
    return [warning.code for warning in item.warnings]


def _written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def npy(array):
    return _written(lambda file: np.save(file, array))


def pairs(frame):
    return np.stack([frame.real, frame.imag], axis=-1)


def json_frame(frame, **fields):
    return json.dumps({"iq": pairs(frame).tolist(), **fields}).encode()


def raw(frame, datatype="cf32_le", planar=False):
    """Value by value, as SigMF defines them."""
    name, _, endian = datatype[1:].partition("_")
    code = {"f32": "f", "f64": "d", "i32": "i", "i16": "h", "i8": "b", "u32": "I", "u16": "H", "u8": "B"}[
        name
    ]
    values = pairs(frame if planar else frame.T).ravel().tolist()
    if name[0] != "f":
        half = 2 ** (int(name[1:]) - 1)
        values = [round(value * half) + half * (name[0] == "u") for value in values]
    return struct.pack(f"{'>' if endian == 'be' else '<'}{len(values)}{code}", *values)


def sigmf(frame, name="take", datatype="ci16_le", captures=(), data=None, **fields):
    data = raw(frame, datatype) if data is None else data
    about = {
        "datatype": datatype,
        "version": "1.2.0",
        "sample_rate": RATE_HZ,
        "num_channels": len(frame),
        "sha512": hashlib.sha512(data).hexdigest(),
    } | fields

    def core(entry):
        return {f"core:{key}": value for key, value in entry.items() if value is not None}

    meta = {"global": core(about), "captures": [core(capture) for capture in captures], "annotations": []}
    return {f"{name}.sigmf-meta": json.dumps(meta).encode(), f"{name}.sigmf-data": data}


def collection(frame, names=None, tuples=False):
    files, streams = {}, []
    for name, receiver in zip(names or [f"rx{n}" for n in range(len(frame))], frame, strict=True):
        files |= sigmf(receiver[None], name)
        digest = hashlib.sha512(files[f"{name}.sigmf-meta"]).hexdigest()
        streams.append([name, digest] if tuples else {"name": name, "hash": digest})
    document = {"collection": {"core:version": "1.2.0", "core:streams": streams}}
    return files | {"all.sigmf-collection": json.dumps(document).encode()}


def tar(files, mode="w"):
    def write(file):
        with tarfile.open(fileobj=file, mode=mode) as archive:
            for name, data in files.items():
                entry = tarfile.TarInfo(name)
                entry.size = len(data)
                archive.addfile(entry, io.BytesIO(data))

    return _written(write)


def zipped(files):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in files.items():
                archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)

    return _written(write)


def wav(frame, width=2, rate_hz=RATE_HZ):
    """By the standard library."""
    values = (pairs(frame.T).ravel() * 2 ** (8 * width - 1)).astype(int).tolist()
    data = b"".join(
        (value + 128 * (width == 1)).to_bytes(width, "little", signed=width > 1) for value in values
    )

    def write(file):
        with wave.open(file, "wb") as sound:
            sound.setparams((2 * len(frame), width, int(rate_hz), 0, "NONE", ""))
            sound.writeframes(data)

    return _written(write)


def scipy_wav(channels, rate_hz=RATE_HZ):
    return _written(lambda file: scipy.io.wavfile.write(file, int(rate_hz), channels))


def mat5(variables, compressed=False):
    data = _written(lambda file: scipy.io.savemat(file, variables, do_compression=compressed))
    return b"MATLAB 5.0 MAT-file".ljust(116) + data[116:]  # Without the time of writing.


def mat73(variables, extra=lambda file: None):
    def write(file):
        with h5py.File(file, "w", userblock_size=512) as document:
            for name, array in variables.items():
                stored = np.ascontiguousarray(array.T)
                if array.dtype.kind == "c":
                    stored = stored.view([("real", array.real.dtype), ("imag", array.real.dtype)])
                document.create_dataset(name, data=stored, track_times=False)
                document[name].attrs["MATLAB_class"] = np.bytes_("double")
            extra(document)

    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + _written(write)[128:]


def xlsx(sheets, corner=(1, 1), hidden=()):
    """`sheets` has each sheet's rows, by its name."""
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row, cells in enumerate(rows, corner[0]):
            for column, cell in enumerate(cells, corner[1]):
                sheet.cell(row, column, cell)
    return _written(workbook.save)


def touchstone(matrices, frequencies_hz, form="RI", unit="GHz"):
    """Version 1, from S[frequency, receiving port, sending port]."""
    lines = ["! A sweep", f"# {unit} S {form} R 50"]
    for frequency, matrix in zip(frequencies_hz, matrices, strict=True):
        start = f"{frequency / {'Hz': 1, 'kHz': 1e3, 'MHz': 1e6, 'GHz': 1e9}[unit]:.9f}"
        for row in [matrix.T.ravel()] if len(matrix) == 2 else matrix:
            magnitude, degrees = np.abs(row), np.angle(row, deg=True)
            parts = {
                "RI": (row.real, row.imag),
                "MA": (magnitude, degrees),
                "DB": (20 * np.log10(magnitude), degrees),
            }
            cells = [f"{a:.17g} {b:.17g}" for a, b in zip(*parts[form], strict=True)]
            for first in range(0, len(cells), 4):
                lines.append(" ".join([start, *cells[first : first + 4]]))
                start = " "
    return "\n".join(lines).encode()


def every_format(frame):
    """One frame as (body, content type, options), by name."""
    each = {f"rx{n}": receiver[None] for n, receiver in enumerate(frame)}
    return {
        "json": (json_frame(frame), "application/json", {}),
        "npy": (npy(frame), "application/x-npy", {}),
        "npy, samples first": (npy(frame.T), "application/x-npy", {}),
        "npz": (zipped({"arr_0.npy": npy(frame)}), BYTES, {}),
        "raw": (raw(frame, "ci16_le"), BYTES, {"datatype": "ci16_le"}),
        "raw, planar": (raw(frame, "cu8", planar=True), BYTES, {"datatype": "cu8", "layout": "planar"}),
        "sigmf archive": (tar(sigmf(frame, "take/take")), "application/x-sigmf", {}),
        "sigmf, gzip": (tar(sigmf(frame), "w:gz"), "application/x-sigmf", {}),
        "sigmf, xz": (tar(sigmf(frame), "w:xz"), "application/x-sigmf", {}),
        "sigmf, zip": (zipped(sigmf(frame)), "application/x-sigmf", {}),
        "sigmf pair": (sigmf(frame), "", {}),
        "sigmf collection": (collection(frame), "", {}),
        "matlab 5": (mat5({"iq": frame}), "application/x-matlab-data", {}),
        "matlab 7": (mat5({"scan": {"iq": frame.T, "fs": 1e6}}, True), "application/x-matlab-data", {}),
        "matlab 7.3": (mat73({"iq": frame}), "application/x-matlab-data", {}),
        "wav": (wav(frame), "audio/wav", {}),
        "wav for each": ({f"{name}.wav": wav(one) for name, one in each.items()}, "", {}),
        "npy for each": ({f"{name}.npy": npy(one[0]) for name, one in each.items()}, "", {}),
        "raw for each": (
            {f"{name}.bin": raw(one) for name, one in each.items()},
            "",
            {"datatype": "cf32_le", "layout": "per_receiver"},
        ),
    }
