"""`method: full`: the SDPs at their printed size. Importing this loads CVXPY."""

from hjdist._radio.schemes.full.draw import ScaledDraw, scale_draw
from hjdist._radio.schemes.full.fixed_jamming import FixedJammingDual
from hjdist._radio.schemes.full.perfect import JointJamming
from hjdist._radio.schemes.full.relays import LiftedRelay, SplitRelay, structured_relay, whole_relay
from hjdist._radio.schemes.full.robust import RobustSdr, WorstCaseSinr

__all__ = [
    "FixedJammingDual",
    "JointJamming",
    "LiftedRelay",
    "RobustSdr",
    "ScaledDraw",
    "SplitRelay",
    "WorstCaseSinr",
    "scale_draw",
    "structured_relay",
    "whole_relay",
]
