"""From a CSV file to a checked model, at two sizes."""

import tempfile
import time
from pathlib import Path

from harness import isolated, model_of, random_arrays


def write(states, path):
    import pyarrow as pa
    import pyarrow.csv

    pyarrow.csv.write_csv(pa.Table.from_pandas(model_of(random_arrays(states)).to_frame()), path)


def read(path):
    from riskmdp import read_model

    began, used = time.perf_counter(), time.process_time()
    rows = len(read_model(path).process.next_state)
    return rows, time.perf_counter() - began, time.process_time() - used


def main():
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for states in (10_000, 100_000):
            path = Path(folder) / "random.csv"
            isolated(write, states, path)
            (rows, seconds, cpu), peak = min((isolated(read, path) for _ in range(3)), key=lambda run: run[0][1])
            size = path.stat().st_size / 1e6
            print(f"{rows:>9,} rows, {size:3.0f} MB of CSV: {seconds:.2f} s ({cpu:.2f} s of CPU), {peak:.0f} MB")
            times.append(seconds)
    print(f"Ten times the rows costs {times[1] / times[0]:.1f} times as much.")


if __name__ == "__main__":
    main()
