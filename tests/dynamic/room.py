"""One room as a function of both forms, as FMUs and as a program with a deck, and its readings."""

import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import botwin as bt

RANGES, TRUTH, NOISE = {"leak": (0.02, 0.5), "gain": (0.2, 3)}, {"leak": 0.1, "gain": 1.2}, 0.05


def stepwise(t, outside, heat, leak, gain, state, first=15.0):
    (T, before, held), inside = state or (first, t[0], (0.0, 0.0)), []
    for now, row in zip(t, zip(outside, heat, strict=True), strict=True):
        rest = held[0] + gain * held[1] / leak
        T, before, held = rest + (T - rest) * np.exp(-leak * (now - before)), now, row
        inside.append(T)
    return {"inside": np.array(inside), "state": (T, before, held)}


def whole(t, outside, heat, leak, gain, first=15.0):
    return {"inside": stepwise(t, outside, heat, leak, gain, None, first)["inside"]}


def problem(simulator=stepwise, parameters=RANGES, **options):
    names = {"time": "t", "forcing": ["outside", "heat"], "outputs": ["inside"]}
    return bt.Problem(simulator, parameters=parameters, **names | options)


def record(rows, seed=0, path=None, t=None, first=15.0):
    """``path`` gives the parameters that differ from the truth on the way to a row."""
    rng, t = np.random.default_rng(seed), np.arange(float(rows)) if t is None else t
    table = pd.DataFrame({"t": t, "outside": 5 + 3 * np.sin(t / 4)})
    table["heat"] = rng.uniform(0, 2, rows // 6 + 1).repeat(6)[:rows]
    state, inside = None, []
    for i, row in enumerate(table.to_numpy()):
        values = TRUTH | (path(i) if path else {})
        found, state = stepwise(*row[:, None], **values, state=state, first=first).values()
        inside += [*found]
    return table.assign(inside=inside + rng.normal(0, NOISE, rows))


def batches(table, first=48, size=12):
    return [table[:first], *(table[i : i + size] for i in range(first, len(table), size))]


def fed(problem, tables, **options):
    twin = bt.Twin(problem, seed=0, **options)
    for table in tables:
        twin.update(table)
    return twin


NAMES = {"inside": "zone.T", "leak": "wall.leak"}
_VARIABLES = [
    ("time", 'causality="independent"', ""),
    ("zone.T", 'causality="output" initial="calculated"', ""),
    ("der(zone.T)", "", 'derivative="{T}"'),
    ("outside", 'causality="input"', 'start="0"'),
    ("heat", 'causality="input"', 'start="0"'),
    ("wall.leak", 'causality="parameter" variability="tunable"', 'start=".1" min=".02" max=".5"'),
    ("gain", 'causality="parameter" variability="tunable"', 'start="1" unit="K/h"'),
    ("first", 'causality="parameter" variability="fixed"', 'start="15"'),
    ("felt", 'initial="calculated"', 'unit="degC"'),
    ("limit", 'causality="parameter" variability="fixed"', 'start="1e9"'),
    ("off", 'causality="parameter" variability="fixed"', 'start="1e9"'),
]


def fmu(folder, version, *, events=False, platform=None, varying=True, quirk="PLAIN", more=()):
    """Build ``room.c``. The description has its events only if they are asked for.

    ``more`` are further variables, each as its name, its reference, its role and its values.
    """
    import fmpy
    from fmpy import fmi2, fmi3

    library, second = folder / f"room{version}{quirk.replace('PLAIN', '')}.so", version == 2
    if not library.exists():
        kinds = fmi2.FMU2Slave, fmi2.FMU2Model, fmi3.FMU3Slave, fmi3.FMU3Model
        names = {name for kind in kinds for name in dir(kind) if name.startswith(f"fmi{version}")}
        refusals = (f"__attribute__((weak)) int {name}() {{ return 3; }}" for name in names)
        (folder / "rest.c").write_text("\n".join(refusals))  # the standard wants every function
        sources = Path(__file__).with_name("room.c"), folder / "rest.c"
        flags = "-std=gnu11", "-shared", "-fPIC", f"-DFMI={version}", f"-DQUIRK={quirk}"
        subprocess.run(["gcc", *flags, *sources, "-o", library, "-lm"], check=True)
    lines, listed = [], _VARIABLES[: 9 if quirk == "PLAIN" and not events else None]
    for name, i, role, values in [*((e[0], i, *e[1:]) for i, e in enumerate(listed)), *more]:
        own, values = f'name="{name}" valueReference="{i}" {role}', values.format(T=1 + second)
        two = f"<ScalarVariable {own}><Real {values}/></ScalarVariable>"
        shape = '<Dimension start="2"/>' if quirk == "ARRAY" and name == "gain" else ""
        lines.append(two if second else f"<Float64 {own} {values}>{shape}</Float64>")
    state = "FMUstate" if second else "FMUState"
    interface = f'modelIdentifier="room" canGetAndSet{state}="true" canSerialize{state}="true"'
    if quirk == "ONCE":
        interface += ' canBeInstantiatedOnlyOncePerProcess="true"'
    steps = f'canHandleVariableCommunicationStepSize="{str(varying).lower()}"'
    if quirk == "INTERNAL" and not second:
        steps += ' fixedInternalStepSize="0.25"'
    head = 'instantiationToken="r"'
    structure = '<Output valueReference="1" dependencies="1"/>'
    structure += '<ContinuousStateDerivative valueReference="2"/>'
    structure += '<EventIndicator valueReference="1"/>' * events
    if second:
        head = f'guid="r" numberOfEventIndicators="{int(events)}"'
        structure = '<Outputs><Unknown index="2" dependencies="2"/></Outputs>'
        structure += '<Derivatives><Unknown index="3"/></Derivatives>'
    description = f"""<fmiModelDescription fmiVersion="{version}.0" modelName="room" {head}>
        <ModelExchange {interface}/>
        <CoSimulation {interface} {steps}/>
        <ModelVariables>{"".join(lines)}</ModelVariables>
        <ModelStructure>{structure}</ModelStructure></fmiModelDescription>"""
    platform = platform or (fmpy.platform if second else fmpy.platform_tuple)
    path = folder / f"room-{version}-{events}-{platform}-{varying}-{quirk}-{len(more)}.fmu"
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("modelDescription.xml", description)
        file.write(library, f"binaries/{platform}/room.so")
    return path


_SOLVER = """
import math
card = open("ROOM.DAT").read().splitlines()[1]
leak, gain, start, stop = (float(card[i : i + 12]) for i in range(0, 48, 12))
loads, T = [[*map(float, line.split())] for line in open("LOADS")], 15.0
with open("ROOM.LST", "w") as out:
    print(" ROOM 1.0\\n\\n     HOUR     TEMP", file=out)
    for k in range(round(4 * (stop - start)) + 1):
        print(f"{start + k / 4:9.2f} {T:16.9E}".replace("E", "D"), file=out)
        _, outside, heat = loads[k // 4]
        rest = outside + gain * heat / leak
        T = rest + (T - rest) * math.exp(-leak / 4)
    print(" END", file=out)
"""


def program(folder):
    """A solver for hourly rows, which reads fixed fields and lists every quarter of an hour."""
    (folder / "solver.py").write_text(_SOLVER)
    (folder / "deck").write_text("ROOM\n{leak:F12.9}{gain:F12.9}{start:F12.1}{stop:F12.1}\n")
    return bt.Command(
        [sys.executable, "-S", "solver.py"],
        base=folder,
        templates={"ROOM.DAT": "deck"},
        forcing_file="LOADS",
        results="ROOM.LST",
        columns={"t": "HOUR", "inside": "TEMP"},
    )
