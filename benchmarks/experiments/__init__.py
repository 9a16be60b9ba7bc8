"""Each experiment takes the settings and yields tables."""

from . import beyond, checks, invariance, measured, paper, region_stress, regions, scaling, spectrum, speed, stress

EXPERIMENTS = {
    "stress": stress.stress,
    "region_stress": region_stress.region_stress,
    "invariance": invariance.invariance,
    "region_invariance": invariance.region_invariance,
    "standards": stress.standards,
    "warnings": checks.warning_rates,
    "robust": checks.robust,
    "readings": checks.readings,
    "peers": regions.peers,
    "singular": regions.singular,
    "elements": regions.elements,
    "survey": regions.survey,
    "spectrum": spectrum.spectrum,
    "maxwell": paper.maxwell,
    "wave": paper.wave,
    "wave_kinds": paper.wave_kinds,
    "heat": paper.heat,
    "face": paper.face,
    "membrane": paper.membrane,
    "laplace": paper.laplace,
    "fields": beyond.fields,
    "inverse": beyond.inverse,
    "error_bars": beyond.error_bars,
    "measured": measured.measured,
    "solver": speed.solver,
    "step": speed.step,
    "million": scaling.million,
}
