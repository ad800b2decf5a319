"""Write two recordings of the chaotic Lorenz system: monday.csv, and tuesday.csv, in which something disturbs it."""

import csv
from pathlib import Path

STEP, STEPS_A_ROW = 0.005, 10


def record(name: str, rows: int, x: float, disturbed_at: int | None = None) -> None:
    y, z = 5.0, 20.0
    with Path(name).open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["time", "x", "y", "z"])
        for row in range(rows):
            x += 6 * (row == disturbed_at)
            table.writerow([round(value, 3) for value in (row * STEP * STEPS_A_ROW, x, y, z)])
            for _ in range(STEPS_A_ROW):
                x, y, z = x + STEP * 10 * (y - x), y + STEP * (x * (28 - z) - y), z + STEP * (x * y - 8 / 3 * z)
    print(f"wrote {name}, with {rows} rows")


record("monday.csv", 3000, x=3.0)
record("tuesday.csv", 400, x=4.0, disturbed_at=250)
