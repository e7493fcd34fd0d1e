"""Reading tables: speed beside pandas and linearmodels, and the largest files under a 1 GB cap. Prints two tables.

python -m benchmarks.reading [speed|memory]
"""

import logging
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, repeat
from pathlib import Path

from iabtrial.analysis import analyze
from iabtrial.errors import InvalidInput

SIZE = 100_000
ROWS = 500_000
HEADER = "participant_id,assigned,received,outcome"


def speed(folder: Path) -> bool:
    import pandas as pd

    from benchmarks.analysis_speed import linearmodels_seconds, seconds, trial

    data = trial(SIZE, 2)
    plain = pd.DataFrame({"assigned": data.assigned, "received": data.received, "outcome": data.outcome})
    identified = plain.assign(participant_id=[f"P-{n:06}" for n in range(SIZE)])
    frames = {
        "Three columns, outcomes to 2 decimals": plain.round(2),
        "Three columns, every outcome different": plain,
        "With IDs": identified,
        "With IDs and probabilities, all different": identified.join(pd.DataFrame(data.probabilities).add_prefix("p_")),
    }
    print("| 100,000 rows | Read and analyse | read_csv | IV2SLS fit | Ratio (target ≤ 10) |\n|---|--:|--:|--:|--:|")
    ratios = []
    for name, frame in frames.items():
        frame.to_csv(folder / "trial.csv", index=False)
        ours = seconds(partial(analyze, folder / "trial.csv", control="0"))
        reading, fit = seconds(partial(pd.read_csv, folder / "trial.csv")), linearmodels_seconds(data)
        ratios.append(ours / (reading + fit))
        times = " | ".join(f"{1000 * each:,.0f} ms" for each in (ours, reading, fit))
        print(f"| {name} | {times} | {ratios[-1]:.1f} |", flush=True)
    return max(ratios) <= 10


def lines(header: str, row: str, count: int = ROWS) -> Iterable[str]:
    yield header + "\n"
    for n in range(count):
        yield row.format(n=n, arm=n % 2) + "\n"


def sheet(columns: int) -> Iterable[str]:
    yield '<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData><row>'
    yield "".join(f'<c t="str"><v>{name}</v></c>' for name in HEADER.split(",")) + "</row>"
    for n in range(ROWS):
        cells = [n, n % 2, n % 2, n, *repeat(1, columns - 4)]
        yield "<row>" + "".join(f"<c><v>{cell}</v></c>" for cell in cells) + "</row>"
    yield "</sheetData></worksheet>"


LARGEST: dict[str, Callable[[], Iterable[str]]] = {
    "One line of 90 MB": lambda: chain([HEADER + "\n"], repeat("ab," * 10**6, 30)),
    "One row of 90 MB over many lines": lambda: chain([HEADER + "\n"], repeat("ab," * 10**5 + '"\n",', 300)),
    "500,000 rows with long IDs": lambda: lines(HEADER, "x" * 180 + "{n},{arm},{arm},{n}.5"),
    "The same, with an emoji in each": lambda: lines("\ufeff" + HEADER, "😀" + "x" * 175 + "{n},{arm},{arm},{n}.5"),
    "The same, with one emoji": lambda: chain(["\ufeff😀\n"], lines(HEADER, "x" * 180 + "{n},{arm},{arm},{n}.5")),
    "500,000 rows with three faults each": lambda: lines(HEADER, "{n},{arm},x{n},y{n}\n{n},z,,", ROWS // 2),
    "500,000 rows with 60 p_ columns": lambda: lines(
        HEADER + "".join(f",p_x{n}" for n in range(60)), "{n},{arm},{arm},1" + ",12" * 60
    ),
    "20,000 columns": lambda: lines(HEADER + ",x" * 19_996, "{n},{arm},{arm},{n}" + ",12" * 19_996, 1700),
    "A workbook of 500,000 rows and 5 columns": lambda: sheet(5),
    "A workbook of 500,000 rows and 9 columns": lambda: sheet(9),
}


def write(path: Path, name: str) -> None:
    if "workbook" not in name:
        with path.open("w", encoding="utf-8") as file:
            file.writelines(LARGEST[name]())
        return
    import openpyxl

    openpyxl.Workbook().save(path.with_suffix(".xlsx"))
    with zipfile.ZipFile(path.with_suffix(".xlsx")) as empty, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        for member in empty.namelist():
            book.writestr(member, "".join(LARGEST[name]()) if member.endswith("sheet1.xml") else empty.read(member))


def memory(folder: Path) -> bool:
    print("| Under a 1 GB cap | Result | Peak | CPU time |\n|---|---|--:|--:|")
    passed = True
    for name in LARGEST:
        write(folder / "large", name)
        command = [sys.executable, "-m", "benchmarks.reading", "capped", str(folder / "large")]
        done = subprocess.run(command, capture_output=True, text=True)
        print(f"| {name} | {done.stdout.strip() or 'Failed: ' + done.stderr[-200:]} |", flush=True)
        passed &= done.returncode == 0
    return passed


def capped(path: str) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
    try:
        analyze(path, control="0")
        result = "Read"
    except InvalidInput as error:
        assert "not enough memory" not in error.message, "No limit refused it in time."
        size = len(error.message) + len(repr(error.details))
        result = f"Refused in {size:,} characters: {error.message[:40]}…"
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    print(f"{result} | {int(peak.split()[1]) // 1024:,} MB | {time.process_time():.1f} s")


def main() -> None:
    logging.disable(logging.WARNING)
    if sys.argv[1:2] == ["capped"]:
        return capped(sys.argv[2])
    parts = [part for part in (speed, memory) if part.__name__ in (sys.argv[1:] or [part.__name__])]
    with tempfile.TemporaryDirectory() as folder:
        passed = [part(Path(folder)) for part in parts]
    sys.exit(0 if all(passed) else "The target was missed.")


if __name__ == "__main__":
    main()
