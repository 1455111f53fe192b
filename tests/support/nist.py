"""NIST's nonlinear regression files as problems. The models are read from the files' own text."""

import re

import numpy as np


def nist_problem(source, directory):
    """Write a problem whose ranges span both of NIST's starts, widened by half.

    Returns the problem file and the certified residual sum of squares.
    """
    text = source.read_text()
    model = re.search(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, re.M | re.S)
    formula = (
        " ".join(model[2].split()).replace("[", "(").replace("]", ")").replace("arctan", "atan")
    )
    ranges = []
    for name, *starts in re.findall(r"^\s*(b\d+)\s*=\s*(\S+)\s+(\S+)\s+\S+\s+\S+\s*$", text, re.M):
        low, high = sorted(map(float, starts))
        ranges.append(f"  {name}: {{range: [{low - abs(low) / 2!r}, {high + abs(high) / 2!r}]}}")
    header, *rows = text[text.rindex("Data:") + 5 :].strip().splitlines()
    table = np.array([row.split() for row in rows if row.strip()], float)
    if model[1] != "y":
        table[:, 0] = np.log(table[:, 0])
    columns = ",".join(["DV", *header.split()[1:]])
    np.savetxt(directory / f"{source.stem}.csv", table, "%.17g", ",", header=columns, comments="")
    path = directory / f"{source.stem}.yaml"
    path.write_text(
        "\n".join(["parameters:", *ranges, f"equations: f = {formula}"])
        + f"\ndata: {source.stem}.csv\nobserve: {{f: {{error: additive}}}}\n"
    )
    return path, float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1])
