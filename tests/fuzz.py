"""Coverage-guided fuzzing of the parsers. Each input must give a result or a ModelError.

    pip install atheris
    python -m tests.fuzz TARGET FOLDER -max_total_time=600

TARGET is tables, workbook, drn, tra, umb, lp or saved. FOLDER keeps the corpus, and an input for each place at which
another error was raised. Further options are libFuzzer's. An archive is fuzzed as its members laid end to end, since
its checksums would turn nearly every change away.
"""

import contextlib
import io
import json
import random
import re
import struct
import sys
import traceback
import warnings
import zipfile
from pathlib import Path

import atheris

# Numba cannot compile instrumented code.
ROOT = Path(__file__).parents[1]
SOURCES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("cvarlp/**/*.py")}
COMPILED = [name for name, path in SOURCES.items() if "_jit" in name or "_jit import" in path.read_text()]
with atheris.instrument_imports(include=["cvarlp"], exclude=COMPILED):
    import cvarlp
    from cvarlp.readers.prism import _drn, _tra  # noqa: F401 (they are imported on first use otherwise)

from tests.readers import samples  # noqa: E402
from tests.readers.prism import writers  # noqa: E402

MARK = b"\n@@@@"
LIMITS = ["-rss_limit_mb=1500", "-timeout=20", "-max_len=40000"]
TOKEN = re.compile(rb'"[^"\n]{0,40}"|\[[^\[\]\n]{0,40}\]|\{[^{}\n]{0,60}\}|[\w.-]+')
WORDS = b'0 -1 1e308 -1e308 1e-320 1e999 NaN inf null true [] {} [[]] "" "\\ud800" 1/0 9999999 0.5'.split()
WORDS += [b"", "\u0663".encode(), "\u00b2".encode(), b"9" * 20, b"9" * 400, b"9" * 5000, b"[" * 2000]
NUMBERS = [struct.pack("<d", x) for x in (0, -1, 1e308, -1e308, 5e-324, 1e18, float("inf"), float("nan"))]
NUMBERS += [struct.pack("<q", n) for n in (1, 2, -1, 2**31, 2**62, -(2**63))]


def mutated(data, most, seed):
    """Mostly a whole token or binary number is replaced, which leaves the syntax sound."""
    rng, tokens = random.Random(seed), list(TOKEN.finditer(data))
    if rng.random() < 0.25 or not tokens:
        return atheris.Mutate(data, most)
    if b"\0" in data and rng.random() < 0.5:
        # Arrays end where their member does.
        end = rng.choice([found.start() for found in re.finditer(MARK, data)] + [len(data)]) - 8 * rng.randrange(6)
        return data[: max(end - 8, 0)] + rng.choice(NUMBERS) + data[max(end, 8) :]
    first, last = rng.choice(tokens).span()
    return (data[:first] + rng.choice([rng.choice(WORDS), rng.choice(tokens)[0]]) + data[last:])[:most]


def joined(members):
    encoded = {name: data if isinstance(data, bytes) else json.dumps(data).encode() for name, data in members.items()}
    return MARK.join(name.encode() + b"\n" + data for name, data in encoded.items())


def members(data):
    parts = (part.partition(b"\n") for part in data.split(MARK))
    return {name.decode("ascii", "ignore")[:90].replace("\0", "") or "x": content for name, _, content in parts}


def unzipped(data):
    archive = zipfile.ZipFile(io.BytesIO(data))
    return joined({name: archive.read(name) for name in archive.namelist() if "theme" not in name})


def tables(path):
    for suffix in "csv", "json":
        cvarlp.write(samples.TRUE.replace(goal="worn", terminal_value={"worn": 2}), path.with_suffix(f".{suffix}"))
        yield path.with_suffix(f".{suffix}").read_bytes()
    frame = samples.FRAME
    yield from (frame.to_parquet(compression=None), samples.saved(lambda s: frame.to_feather(s, compression="lz4")))
    yield from (frame.to_json(orient=way).encode() for way in ("records", "split", "table", "index", "columns"))
    yield from (samples.CSV.encode(), frame.to_csv(sep=";", decimal=",").encode("utf-16"))
    yield from (b"Discount,0.9\n,new,worn,cost\nnew,90%,1/10,$0\nworn,.5,.5,(4)\n", b"new,worn,cost\n0,1,2\n1,0,3\n")


def solver_files(path):
    import highspy

    cvarlp.export_lp(samples.TRUE, path.with_suffix(".mps"), 0.5, 4)
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(path.with_suffix(".mps")))
    solver.run()
    for style in range(-1, 5):
        solver.writeSolution(str(path), style)
        yield path.read_bytes()


def solutions(path):
    ending = samples.TRUE.replace(discount=1, goal="worn", sense="cost")
    loops = cvarlp.from_outcomes([(0, 0, 0, 0.5, 1), (0, 0, 1, 0.5, 2)], start=0, goal=1, sense="cost")
    for mdp, bins in (samples.TRUE, None), (samples.TRUE, 4), (ending.replace(horizon=2), 4), (loops, None):
        cvarlp.solve(mdp, 0.5, bins=bins, threads=1).save(path)
        yield unzipped(path.read_bytes())
    yield from (unzipped(sample.read_bytes()) for sample in sorted(ROOT.glob("tests/data/*.npz")))


def read_table(path):
    cvarlp.read(path, discount=0.5, start="new")


def read_export(path):
    cvarlp.read(path, discount=0.5, goal=["done", "x>0 & b"][path.stat().st_size % 2])


def zipped(data):
    return samples.zipped(members(data))


ROBOT = writers.ROBOT
# The file's name, its seeds, how an input becomes the file, and how that is read.
TARGETS = {
    "tables": ("m.dat", tables, bytes, read_table),
    "workbook": ("m.xlsx", lambda _: [unzipped(samples.workbook())], zipped, read_table),
    "drn": ("m.drn", lambda _: [writers.drn(ROBOT).encode()], bytes, read_export),
    "tra": ("m.pexp", lambda _: ["".join(writers.explicit(ROBOT).values()).encode()], bytes, read_export),
    "umb": ("m.umb", lambda _: [joined(writers.umb_files(ROBOT))], lambda d: writers.tar(members(d)), read_export),
    "lp": ("m.sol", solver_files, bytes, lambda path: cvarlp.policy_from_lp(samples.TRUE, path, 0.5, 4)),
    "saved": ("m.npz", solutions, zipped, cvarlp.check),
}


def main(target, folder, *options):
    name, seeds, packed, read = TARGETS[target]
    path, corpus, seen = Path(folder, name), Path(folder, "corpus"), set()
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds(path)):
        (corpus / f"seed{number}").write_bytes(seed)
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", RuntimeWarning)

    def attempt(data):
        path.write_bytes(packed(data))
        try:
            with contextlib.suppress(cvarlp.ModelError):
                read(path)
        except Exception as error:
            frame = [frame for frame in traceback.extract_tb(error.__traceback__) if "cvarlp" in frame.filename][-1]
            if (place := f"{Path(frame.filename).stem}-{frame.lineno}-{type(error).__name__}") not in seen:
                seen.add(place)
                path.rename(path.with_stem(place))
                print(f"FOUND {place}: {error}"[:300], file=sys.stderr)

    atheris.Setup(
        [sys.argv[0], str(corpus), f"-artifact_prefix={folder}/", *LIMITS, *options], attempt, custom_mutator=mutated
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
