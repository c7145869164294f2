from dataclasses import replace

import pandas as pd
import pytest
import true_intakes
from core_oracles import COHORT, design_of, quietly
from shown_fits import KINDS, MODEL, cohort, design, potassium, shown

import surveyrc as rc
from surveyrc.report.manuscript.contents import manuscript
from surveyrc.report.manuscript.table import PaperTable, Row
from surveyrc.report.text import wording
from surveyrc.report.text.blocks import Grid, Note, Section


def tables_of(fits=(), **descriptions):
    return manuscript(rc.Results(dict(fits), descriptions=descriptions)).tables


def printed(table):
    return [[row.label, *table.cells(row)] for row in table.rows]


def notes_of(table):
    return " ".join(note.text for note in table.notes)


def test_the_first_table_of_a_sample_that_can_be_counted_by_hand():
    people = pd.DataFrame(
        {
            "group": ["a"] * 4 + ["b"] * 4,
            "age": [20, 30, 40, 50, 60, 70, 80, None],
            "smoker": ["no", "no", "no", "yes", "no", "yes", "yes", "yes"],
            "w": [1, 1, 1, 5, 1, 1, 1, 1],
        }
    )
    design = rc.Design(people, weight="w")
    (table,) = tables_of(
        first=quietly(rc.describe, design, ["age", "smoker"], by="group", statistic="median")
    )
    assert table.header == ["Characteristic", "All\n(n = 8)", "a\n(n = 4)", "b\n(n = 4)"]
    assert [[cell.replace("\N{EN DASH}", "-") for cell in row] for row in printed(table)] == [
        ["age, median (quartiles)", "50 (40-60)", "50 (30-50)", "70 (60-80)"],
        ["Missing, n", "1", "0", "1"],
        ["smoker, n (%)", "", "", ""],
        ["no", "4 (33.3)", "3 (37.5)", "1 (25.0)"],
        ["yes", "4 (66.7)", "1 (62.5)", "3 (75.0)"],
    ]


def test_only_descriptions_of_the_same_people_share_a_table():
    options = {"by": "sex", "p_values": True}
    means = rc.describe(design_of(), ["age", "site"], **options)
    medians = rc.describe(design_of(), "bmi", statistic="median", **options)
    rates = rc.describe(design_of(), "site", standardize={"age": {"0-49": 1, "50+": 3}}, **options)
    inside = rc.describe(design_of(), "age", domain="inside = 1", **options)
    first, second, third = tables_of(means=means, rates=rates, inside=inside, medians=medians)
    p = [*means["p"].dropna()[:2], medians["p"][0]]
    assert [row[-1] for row in printed(first) if row[-1]] == list(map(wording.p_value, p))
    assert "0-49: 25.0%" in notes_of(second)
    n, share, lower, upper = rates.loc[0, ["n", "estimate", "lower", "upper"]]
    assert printed(second)[1][1] == f"{n:.0f}; {100 * share:.1f} ({100 * lower:.1f} to {100 * upper:.1f})"
    assert (third.name, "The domain is inside = 1." in notes_of(third)) == ("Table 3", True)


def test_many_groups_go_on_in_further_tables():
    tables = tables_of(many=rc.describe(design_of(COHORT.assign(part=COHORT.index % 15)), "age", by="part"))
    headings = [heading.partition("\n")[0] for table in tables for heading in table.header[1:]]
    assert headings == ["All", *map(str, range(15))]
    assert max(len(table.header) for table in tables) <= 8


def test_the_flow_adds_up_for_each_set_of_rows():
    fits = {kind: shown(kind) for kind in ("imputed", "misaligned", "domain")}
    flow = tables_of(fits)[0]
    assert flow.header[1:] == ["imputed, misaligned", "domain"]
    for place, fit in enumerate([fits["imputed"], fits["domain"]]):
        counts = {row.label: int(row.cells[place].replace(",", "")) for row in flow.rows}
        reasons = [row.label for row in flow.rows if row.indented and row.label != "Events"]
        assert sum(counts[reason] for reason in reasons) == counts["Excluded"]
        assert (counts["In the data"], counts["Analysed"]) == (len(cohort()), fit.n)
        assert counts["Excluded"] == len(cohort()) - fit.n


def test_a_ladder_has_one_table_and_one_paragraph_and_keeps_its_doubts():
    steps = {"risk.1": shown("misaligned"), "risk.2": shown("imputed")}
    results = rc.Results(steps)
    paper = manuscript(results)
    _, table = paper.tables
    for (label, *cells), (step, fit) in zip(printed(table)[1:], enumerate(steps.values(), 1), strict=True):
        effect = fit.effects().iloc[0]
        assert (label, cells[0]) == (f"Model {step}", f"{fit.n:,}")
        assert cells[2].startswith(f"{effect['estimate']:.2f} ({effect['lower']:.2f} to")
        assert cells[4].startswith(f"{effect['uncorrected']:.2f} (")
    assert "Model 1 is adjusted for sex and bmi. Model 2 is Model 1 plus age." in notes_of(table)
    assert "Model 1: Check 5 fails" in notes_of(table)
    assert len(paper.methods) == 1
    assert " ".join(results.summary().split()).startswith(table.title)


def test_effects_share_a_table_only_under_the_same_headings():
    fit = shown("imputed")
    others = {"level": replace(fit, level=0.9), "unadjusted": shown("unadjusted"), "cox": shown("cox")}
    assert len(tables_of({"main": fit, **others})) == 1 + 4


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_has_all_its_effects_in_the_manuscript(kind):
    _, *tables = tables_of({"model": shown(kind)})
    assert sum(len(table.rows) for table in tables) == len(shown(kind).effects())
    assert all(len(row.cells) == len(table.header) - 1 for table in tables for row in table.rows)


def test_subgroups_have_their_counts_effects_and_test_beside_a_ladder_with_one_flow():
    results = quietly(
        rc.fit,
        "hypertension ~ potassium + age",
        design(),
        potassium("log(potassium_biomarker) ~ log(potassium_recall)", align=True),
        family="logistic",
        variance="sandwich",
        adjust=["bmi"],
        by=["sex", "group"],
    )
    flow, ladder, table = manuscript(results).tables
    sex, group = results["model.2"].subgroups.values()
    assert (len(flow.header), len(ladder.rows)) == (2, 3)
    rows = {row[0]: row[1:] for row in printed(table)}
    assert rows["sex"][-1] == wording.p_value(sex.interactions["potassium"].p)
    for level, fit in sex.levels.items():
        assert rows[level][:2] == [f"{fit.n:,}", f"{fit.events:,}"]
        estimates = fit.effects().loc["potassium", ["estimate", "uncorrected"]]
        assert [cell.split()[0] for cell in rows[level][2:4]] == [f"{value:.2f}" for value in estimates]
    assert list(group.refused) == ["rare"]
    assert (rows["rare"][0], rows["group"][-1]) == ("not fitted", "not tested")
    assert table.title in " ".join(results.summary().split())


def test_a_calibrations_table_and_curve_take_the_dictionarys_labels_and_unit(tmp_path):
    cohort().write_csv(tmp_path / "cohort.csv")
    data = quietly(rc.read, tmp_path / "cohort.csv", dictionary="simulated")
    calibration = potassium(spline=3, repeat="potassium_repeat")
    fit = quietly(rc.fit, MODEL, rc.Design(data), calibration, family="logistic", variance="sandwich")
    assert "Body mass index" in repr(fit.calibrations["potassium"])
    assert rc.plot_curve(fit).axes[0].get_xlabel() == "potassium (mg/day)"


def test_a_summarys_section_becomes_a_table():
    section = Section("Rates", [Note("A note."), Grid(["Group", "Rate"], [["Sex", ""], ["Male", "1.2"]])])
    table = PaperTable.of(section, " (Model 2)")
    assert (table.title, table.rows) == ("Rates (Model 2)", [Row("Sex"), Row("Male", ["1.2"])])
    assert notes_of(table) == "A note."


def test_the_groups_sizes_survive_cutting_the_frame_down_or_losing_its_setting(tmp_path):
    table = rc.describe(design_of(), ["site", "site"], by="sex")
    table.to_parquet(tmp_path / "table.parquet")
    bare = table.copy()
    bare.attrs = {}
    for frame in (table[table["level"] == "b"], pd.read_parquet(tmp_path / "table.parquet"), bare):
        assert tables_of(first=frame)[0].header[1:3] == [
            f"All\n(n = {len(COHORT)})",
            f"f\n(n = {(COHORT['sex'] == 'f').sum()})",
        ]


def test_a_warning_on_a_description_reaches_its_table_alone():
    described = {"a": rc.describe(design_of(), "age"), "b": rc.describe(design_of(), "age", by="sex")}
    results = rc.Results({}, descriptions=described, warnings=("[describe.b] Mind the gap.",))
    assert [table.notes[-1].alert for table in manuscript(results).tables] == [False, True]


def test_a_calibrated_exposure_counts_among_what_another_is_adjusted_for():
    data = true_intakes.survey().copy()
    data.loc[data["fibre_day2"].dropna().index[:3], ["fibre_day1", "fibre_day2"]] = 0.0
    fat = rc.Calibration("fat", "fat_day1 ~ years + sex", repeat="fat_day2", method="nci")
    both, survey = [true_intakes.FIBRE, fat], true_intakes.design(data)
    steps = quietly(rc.fit, "y ~ x + years + sex", survey, both, adjust=["fat"], variance="sandwich")
    said = " ".join(map(notes_of, manuscript(steps).tables))
    assert "Model 2 is Model 1 plus fat. Its exposures, x and fat, are adjusted for each other." in said
    assert "(3 zeros set to half the smallest positive recall)" in said
