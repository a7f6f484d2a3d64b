"""Format version 5: which entries a file has, and how they map to today's records.

docs/file-format.md describes each entry. The names on the left of `describe` are the format, and do
not change when a record does.
"""

from __future__ import annotations

from typing import Any

from sim_efm.common.notes import Kind, Note
from sim_efm.design.call import Call
from sim_efm.design.columns.layout import Block, Factor, Layout, Term
from sim_efm.design.dataset import Rows, Specification
from sim_efm.design.rows.groups import GroupTerm
from sim_efm.design.rows.uninformative import Direction, Dropped, Grouping
from sim_efm.equation.units import Units
from sim_efm.fitting.fitted import Fitted
from sim_efm.fitting.records import (
    Estimates,
    History,
    Index,
    LinkScale,
    Misfit,
    Selection,
    Settings,
    Statistics,
)
from sim_efm.fitting.scaling import Scaling
from sim_efm.fitting.tiers import Tiers
from sim_efm.loss.intercepts import Components
from sim_efm.search.bandwidth import Search, Stop
from sim_efm.search.linearity import Evidence
from sim_efm.smoothing.local import Curve
from sim_efm.storage.values import Named, Section


class _Table:
    """A section whose entries are a record's fields, under the format's own names."""

    def __init__(self, record: Any, **fields: str) -> None:
        self._record, self._fields = record, fields

    def write(self, record: Any, **more: Any) -> Section | None:
        if record is None:
            return None
        return Section({key: getattr(record, name) for key, name in self._fields.items()}, **more)

    def read(self, section: Any, **more: Any) -> Any:
        """An entry that an earlier version lacks takes the record's default."""
        if section is None:
            return None
        found = {name: section[key] for key, name in self._fields.items() if key in section}
        return self._record(**{**found, **more})


_MODEL = _Table(
    Specification,
    formula="formula",
    linear="linear",
    family="family",
    response="response",
    outcome="outcome",
    offset_columns="offsets",
    array_names="matrices",
    array_labels="matrix_labels",
    smooth_df="df",
    stratified="stratified",
    infinite_columns="infinite",
    separated_rows="separated",
    certain_pairs="certain_pairs",
    categories="categories",
    censored_code="censored_code",
    random="random",
)
_FACTOR = _Table(
    Factor, code="code", variables="variables", levels="levels", dependence="dependence"
)
_BLOCK = _Table(Block, factors="factors", contrasts="contrasts")
_TERM = _Table(
    Term, name="name", factors="factors", start="start", stop="stop", linear="linear", index="part"
)
_ROWS = _Table(
    Rows,
    response="y",
    columns="columns",
    variables="variables",
    labels="labels",
    kept="kept",
    freq_weights="freq_weights",
    var_weights="var_weights",
    trials="trials",
    offset="offset",
    level="level",
    exposure="exposure",
    sampling_weights="sampling_weights",
    spells="spells",
    group_levels="groups",
    tiers="tiers",
    local_spread="spread",
    other_variables="others",
)
_ESTIMATE = _Table(
    Estimates,
    coefficients="coefficients",
    column_means="centre",
    column_sds="sd",
    estimable="estimated",
    selected="free",
    covariance="covariance",
    mean_bounds="mean_bounds",
    converged="converged",
    worse_than_line="worse_than_line",
    clusters="clusters",
    signs="signs",
    design_df="design_df",
    angular_variance="angular_variance",
    null_direction="null_direction",
    fixed_effects="effects",
    null_effects="null_effects",
    baseline_hazard="baseline",
    height_groups="height_groups",
    thresholds="thresholds",
    variance_components="variances",
)
_INDEX = _Table(
    Index,
    range="range",
    runs="runs",
    wavers="wavers",
    trend="trend",
    starts="starts",
    df="edf",
    shape="shape",
    height="height",
)
_CURVE = _Table(
    Curve,
    nodes="nodes",
    values="value",
    slopes="slope",
    bandwidth="bandwidth",
    endless="endless",
    reach="reach",
)
_SEARCH = _Table(Search, chosen="bandwidth", tried="tried", costs="criterion")
_EVIDENCE = _Table(
    Evidence, route="route", statistic="statistic", df="df", p_value="pvalue", rows="rows"
)
_OPTIONS = _Table(
    Settings,
    kernel="kernel",
    bandwidth_rule="rule",
    method="method",
    scale_estimated="estimate_scale",
    cov_type="cov_type",
    adaptive="adaptive",
    cov_type_chosen="auto",
    lags="lags",
    partitioned="partitioned",
    bias_correction="bias_correction",
    slope_average="average",
    local_slopes="local_slopes",
    earlier_rules="earlier_rules",
)
_STATISTICS = _Table(
    Statistics,
    rows="nobs",
    observations="wnobs",
    deviance="deviance",
    null_deviance="null_deviance",
    pearson_chi2="pearson_chi2",
    scale="scale",
    log_likelihood="llf",
    curve_df="edf",
    model_df="df_model",
    binary="binary",
    null_log_likelihood="llnull",
    family_parameters="family_parameters",
    events="events",
    concordance="concordance",
    linearity_test="linearity",
    treatment_effects="treatment_effects",
    threshold_errors="threshold_errors",
)
_MISFIT = _Table(
    Misfit, predictor="predictor", effect="effect", value="value", moved="moved", remedy="remedy"
)
_HISTORY = _Table(
    History,
    phases="phase",
    coefficients="coefficients",
    deviances="deviance",
    steps="remaining",
    M="m",
)
_PATH = _Table(
    Selection,
    penalty="penalty",
    alpha="alpha",
    criterion="rule",
    alphas="alphas",
    coefficients="coefficients",
    values="criterion",
)
_LINK = _Table(
    LinkScale,
    slopes="slopes",
    misleading="misleading",
    covariance="covariance",
    tested_covariance="tested_covariance",
    df="df",
    smooth_tests="smooth_tests",
    df_on_link="link_df",
)
_SCALE = _Table(
    Scaling,
    kind="kind",
    units="units",
    signs="signs",
    ends="ends",
    reference="reference",
    increasing="increasing",
    requested="requested",
    slope_average="average",
)
_CALL = _Table(
    Call,
    model="model",
    integers="integers",
    method="method",
    options="options",
    groupings="groupings",
    forgotten="forgotten",
)
_DROPPED = _Table(Dropped, cells="cells", limits="limits", rows="rows")
_DIRECTION = _Table(Direction, slopes="slopes", level="level", ends="ends")
_TIERS = _Table(Tiers, strata="stratum", heights="height", gaps="gap")
_COMPONENTS = _Table(Components, ratios="ratios", covariance="covariance", quadrature="quadrature")
_GROUP_TERM = _Table(GroupTerm, variables="variables", levels="levels")
_GROUPS = {
    "clusters": "clusters",
    "second_clusters": "second",
    "strata": "strata",
    "units_sampled": "sampled",
    "sampling_fraction": "fraction",
}


def describe(fitted: Fitted) -> Section:
    """A fit as the format's sections."""
    return Section(
        model=_MODEL.write(
            fitted.spec,
            dropped=[
                _DROPPED.write(d, term=d.grouping.term, ends=d.grouping.ends)
                for d in fitted.spec.dropped
            ],
            groups=list(map(_GROUP_TERM.write, fitted.spec.groups)),
            infinite_direction=_DIRECTION.write(fitted.spec.direction),
        ),
        design=_describe_design(fitted.spec.layout),
        estimate=_describe_estimate(fitted.fit),
        scale=_SCALE.write(fitted.scaling),
        notes=[Section(kind=note.kind.name.lower(), text=note.text) for note in fitted.notes],
        rows=_ROWS.write(
            fitted.kept_rows,
            before=_ROWS.write(fitted.kept_rows and fitted.kept_rows.before),
            precision=fitted.precision,
            components=_COMPONENTS.write(fitted.kept_rows and fitted.kept_rows.components),
            **{key: getattr(fitted.units, name, None) for key, name in _GROUPS.items()},
        ),
        call=_CALL.write(fitted.call and fitted.call.for_a_file(fitted.kept_rows is not None)),
        links={average: _LINK.write(link) for average, link in fitted.kept_links.items()},
    )


def _describe_design(layout: Layout) -> Section:
    return Section(
        columns=list(layout.names),
        factors=[
            _FACTOR.write(factor, transforms=list(map(Section, factor.learned)))
            for factor in layout.factors.values()
        ],
        terms=[_TERM.write(t, blocks=list(map(_BLOCK.write, t.blocks))) for t in layout.terms],
        objects={name: Named(name, value) for name, value in layout.namespace.items()},
        variable_types=layout.types,
        index_names=layout.indices,
        by=layout.by,
        levels_without_curve=layout.lost,
    )


def _describe_estimate(fit: Estimates) -> Section | None:
    return _ESTIMATE.write(
        fit,
        indices=list(map(_describe_index, fit.indices)),
        unconstrained=fit.relaxed and _describe_estimate(fit.relaxed),
        options=_OPTIONS.write(fit.settings),
        statistics=_STATISTICS.write(fit.statistics, misfit=_MISFIT.write(fit.statistics.misfit)),
        history=_HISTORY.write(fit.history),
        path=_PATH.write(fit.selection),
        log_variance=_CURVE.write(fit.log_variance),
        tiers=_TIERS.write(fit.tiers),
    )


def _describe_index(index: Index) -> Section | None:
    search = _SEARCH.write(
        index.search,
        outcome=index.search.stop.value,
        linearity=_EVIDENCE.write(index.search.linearity),
    )
    return _INDEX.write(index, curves=list(map(_CURVE.write, index.curves)), search=search)


def _restore_index(saved: dict[str, Any]) -> Index:
    search = _SEARCH.read(
        saved["search"],
        stop=Stop(saved["search"]["outcome"]),
        linearity=_EVIDENCE.read(saved["search"].get("linearity")),
    )
    return _INDEX.read(saved, curves=tuple(map(_CURVE.read, saved["curves"])), search=search)


def restore(saved: dict[str, Any]) -> Fitted:
    """The fit that some decoded sections describe."""
    rows = saved["rows"] or {}
    components = _COMPONENTS.read(rows.get("components"))
    before = _ROWS.read(rows.get("before"), components=components)
    kept = _ROWS.read(saved["rows"], components=components, before=before)
    groups: dict[str, Any] = {name: rows.get(key) for key, name in _GROUPS.items()}
    dropped = tuple(
        _DROPPED.read(d, grouping=Grouping(d["term"], d["ends"]))
        for d in saved["model"].get("dropped", ())
    )
    layout, terms = _restore_design(saved["design"]), saved["model"].get("groups", ())
    return Fitted(
        spec=_MODEL.read(
            saved["model"],
            layout=layout,
            dropped=dropped,
            direction=_DIRECTION.read(saved["model"].get("infinite_direction")),
            groups=tuple(map(_GROUP_TERM.read, terms)),
        ),
        fit=_restore_estimate(saved["estimate"]),
        scaling=_SCALE.read(saved["scale"]),
        notes=tuple(Note(Kind[note["kind"].upper()], note["text"]) for note in saved["notes"]),
        kept_rows=kept,
        units=None if groups["clusters"] is None else Units(kept.frequencies, **groups),
        kept_links={average: _LINK.read(link) for average, link in saved["links"].items()},
        precision=rows.get("precision"),
        call=_CALL.read(saved["call"]),
    )


def _restore_design(saved: dict[str, Any]) -> Layout:
    factors = (_FACTOR.read(factor, learned=factor["transforms"]) for factor in saved["factors"])
    terms = (_TERM.read(t, blocks=tuple(map(_BLOCK.read, t["blocks"]))) for t in saved["terms"])
    return Layout(
        factors={factor.code: factor for factor in factors},
        terms=tuple(terms),
        names=tuple(saved["columns"]),
        namespace=saved["objects"],
        types=saved["variable_types"],
        indices=saved["index_names"],
        by=saved["by"],
        lost=tuple(saved.get("levels_without_curve", ())),
    )


def _restore_estimate(saved: dict[str, Any]) -> Estimates:
    return _ESTIMATE.read(
        saved,
        indices=tuple(map(_restore_index, saved["indices"])),
        relaxed=saved.get("unconstrained") and _restore_estimate(saved["unconstrained"]),
        settings=_OPTIONS.read(saved["options"]),
        statistics=_STATISTICS.read(
            saved["statistics"], misfit=_MISFIT.read(saved["statistics"].get("misfit"))
        ),
        history=_HISTORY.read(saved["history"]),
        selection=_PATH.read(saved["path"]),
        log_variance=_CURVE.read(saved.get("log_variance")),
        tiers=_TIERS.read(saved.get("tiers")),
    )
