"""The peak memory of `mlip train` against the number of frames."""

import sys
from time import perf_counter

import workloads

COUNTS = (10_000, 100_000)


def main() -> None:
    five = workloads.five_frames("acetylacetone").read_text()
    frames = workloads.FOLDER / "many.xyz"
    print("| Frames of 15 atoms | File, MB | Peak memory, MB | Seconds |\n|---|---|---|---|")
    for count in COUNTS:
        with frames.open("w") as file:
            file.writelines([five] * (count // 5))
        keys = [f"data.train={frames}", "data.valid=0.01", "training.max_minutes=0.1"]
        command = ["mlip", "train", *keys, f"output={workloads.FOLDER / 'many'}", "--overwrite"]
        start = perf_counter()
        log = workloads.output_of(sys.executable, "-c", workloads.WITH_PEAK_MEMORY, *command)
        seconds, peak = perf_counter() - start, 1024 * int(log.split()[-1])
        size = frames.stat().st_size
        print(f"| {count:,} | {size / 1e6:.0f} | {peak / 1e6:.0f} | {seconds:.0f} |", flush=True)
    frames.unlink()


if __name__ == "__main__":
    main()
