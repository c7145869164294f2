"""Simulated files with the names, formats and sizes of two NHANES cycles, and three analyses of them."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import polars as pl
import pyreadstat
from scipy.special import expit

_CYCLES = {"C": (3, "2003_2004"), "D": (4, "2005_2006")}
_PEOPLE, _STRATA = 10_200, 15  # in each cycle
_WIDTHS = {"DEMO": 44, "dr1tot": 160, "dr2tot": 81, "BMX": 30, "BPX": 29, "SMQ": 40}

_SHARED = """join = "SEQN"
dictionary = "nhanes"
domain = "RIDAGEYR >= 20 AND DR1DRSTZ = 1"
design = { weight = "WTDRD1", cycles = "SDDSRVYR", replicates = { method = "jackknife" } }
variance = "replicate"
"""
_INTAKE = f"""data = ["DEMO_*.XPT", "dr1tot_*", "dr2tot_*", "BPX_*.XPT"]
{_SHARED}
[derive]
weekend1 = "DR1DAY IN (1, 6, 7)"
weekend2 = "DR2DAY IN (1, 6, 7)"
[calibration.food]
method = "nci"
weekend = ["weekend1", "weekend2"]
"""
ANALYSES = {
    "paper_mortality": f"""data = [
  "DEMO_*.XPT", "dr1tot_*", "dr2tot_*", "BMX_*.XPT", "SMQ_*.XPT", "*_MORT_2015_PUBLIC.dat",
]
{_SHARED}
[derive]
smoking = "CASE WHEN SMQ020 = 2 THEN 'never' WHEN SMQ040 = 3 THEN 'former' WHEN SMQ040 < 3 THEN 'current' END"
[describe]
population = {{ variables = ["RIAGENDR"], statistic = "total" }}
medians = {{ variables = ["BMXBMI"], statistic = "median" }}
[calibration.potassium]
formula = "log(DR2TPOTA) ~ log(DR1TPOTA)"
align = true
weighted = true
[model.mortality]
formula = "Surv(PERMTH_EXM, MORTSTAT) ~ potassium + RIDAGEYR + RIAGENDR + RIDRETH1"
family = "cox"
adjust = ["DMDEDUC2 + smoking", "BMXBMI"]
by = ["RIAGENDR"]
""",
    "intake_sodium": f"""{_INTAKE}
formula = "DR1TSODI ~ RIDAGEYR + RIAGENDR"
repeat = ["DR2TSODI"]
[distribution]
food = {{ exposure = "food", percentiles = [5, 50, 95], above = [2300], by = "RIAGENDR" }}
[model.systolic]
formula = "BPXSY1 ~ food + RIDAGEYR + RIAGENDR"
categories = 4
""",
    "intake_alcohol": f"""{_INTAKE}
formula = "DR1TALCO ~ RIDAGEYR + RIAGENDR"
repeat = ["DR2TALCO"]
episodic = true
[distribution]
food = {{ exposure = "food", percentiles = [50, 75, 95], above = [14], by = "RIAGENDR" }}
[model.systolic]
formula = "BPXSY1 ~ food + RIDAGEYR + RIAGENDR"
""",
}


def write(folder: Path, seed: int) -> None:
    """R, if it is there, turns the recalls into compressed workspaces."""
    stream = np.random.default_rng(seed)
    for letter, (cycle, years) in _CYCLES.items():
        files = _cycle(stream, cycle)
        for name, width in _WIDTHS.items():
            padded = _padded(files[name], name.upper()[:4], width, stream)
            pyreadstat.write_xport(padded, folder / f"{name}_{letter}.XPT", file_format_version=5)
        lines = (
            f"{person:<14}1{died}{'001' if died else '':<26}{months:<3}{months:<3}\n"
            for person, died, months in files["deaths"].iter_rows()
        )
        (folder / f"NHANES_{years}_MORT_2015_PUBLIC.dat").write_text("".join(lines))
    for name, text in ANALYSES.items():
        (folder / f"{name}.toml").write_text(text)
    if shutil.which("Rscript"):
        subprocess.run(["Rscript", Path(__file__).with_name("nhanes.R"), folder, "pack"], check=False)


def _cycle(stream: np.random.Generator, cycle: int) -> dict[str, pl.DataFrame]:
    def draw(*values: float) -> np.ndarray:
        return stream.choice(values, _PEOPLE)

    def normal(spread: float) -> np.ndarray:
        return stream.normal(0, spread, _PEOPLE)

    person, sex = cycle * 20_000 + np.arange(_PEOPLE), draw(1, 2)
    age = np.where(draw(0, 1) == 1, draw(*range(20, 86)), draw(*range(20)))
    salt, fruit, thirst = normal(0.3) - 0.3 * sex - 0.006 * age, normal(0.3) - 0.25 * sex, normal(1)
    drinks = expit(2.8 * thirst - 1.1 * sex - 0.012 * age)
    files = {
        "DEMO": {
            "SDDSRVYR": cycle,
            "SDMVSTRA": cycle * _STRATA + draw(*range(_STRATA)),
            "SDMVPSU": draw(1, 2),
            "RIDAGEYR": age,
            "RIAGENDR": sex,
            "RIDRETH1": draw(1, 1, 2, 3, 3, 3, 4, 4, 5),
            "DMDEDUC2": draw(1, 2, 3, 4, 5),
        },
        "BMX": {"BMXBMI": np.round(28 * np.exp(normal(0.2)), 1)},
        "BPX": {"BPXSY1": np.round(105 + 0.45 * age + 4 * salt + normal(17))},
        "SMQ": {"SMQ020": (smoked := draw(1, 2)), "SMQ040": np.where(smoked == 1, draw(1, 2, 3, 3), np.nan)},
    }
    for day in (1, 2):
        files[f"dr{day}tot"] = {
            f"DR{day}DRSTZ": 1,
            f"DR{day}DAY": draw(*range(1, 8)),
            f"DR{day}TSODI": np.round(3000 * (1.2 + 0.3 * (salt + normal(0.4))) ** (1 / 0.3)),
            f"DR{day}TPOTA": np.round(3600 * np.exp(fruit + normal(0.35))),
            f"DR{day}TALCO": np.round(20 * np.exp(0.4 * thirst + normal(0.8)), 1)
            * (stream.random(_PEOPLE) < drinks),
        }
    files["dr1tot"]["WTDRD1"] = 20_000 * np.exp(normal(0.9))
    months = np.ceil(stream.exponential(np.exp(11.2 - 0.085 * age + 0.4 * fruit)))
    end = 180 - 12 * cycle + draw(*range(-12, 12))
    files["deaths"] = {"died": 1 * (months <= end), "months": np.minimum(months, end).astype(int)}
    frames = {name: pl.DataFrame({"SEQN": person, **columns}) for name, columns in files.items()}
    examined, called = stream.random((2, _PEOPLE)) < 0.92
    kept = {
        "dr1tot": examined,
        "dr2tot": examined & called,
        "BMX": examined,
        "BPX": examined,
        "SMQ": age > 11,
    }
    return frames | {name: frames[name].filter(rows) for name, rows in kept.items()}


def _padded(frame: pl.DataFrame, stem: str, width: int, stream: np.random.Generator) -> pl.DataFrame:
    """With columns that no analysis reads: amounts and codes, some of them missing."""
    spare = {}
    for number in range(width - frame.width):
        amounts = np.round(stream.lognormal(2, 1, frame.height), 2)
        values = amounts if number < 65 else stream.integers(1, 3, frame.height)
        spare[f"{stem}X{number}"] = np.where(stream.random(frame.height) < 0.1, np.nan, values)
    return frame.with_columns(**spare).cast(pl.Float64).fill_nan(None)
