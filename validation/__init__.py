"""Judges answers: certificates, DP against LP, exact arithmetic, confidence intervals."""

from typing import TYPE_CHECKING

from dp.lazy import lazy_exports

if TYPE_CHECKING:
    from validation.audit import Audit, audit_flow, audit_policy, audit_values
    from validation.certificate import Certificate, Check
    from validation.checks import certify
    from validation.intervals import Estimate, estimate_mean
    from validation.proof import Proof, prove
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "validation.audit": ["Audit", "audit_flow", "audit_policy", "audit_values"],
            "validation.certificate": ["Certificate", "Check"],
            "validation.checks": ["certify"],
            "validation.intervals": ["Estimate", "estimate_mean"],
            "validation.proof": ["Proof", "prove"],
        },
    )

__all__ = [
    "Audit",
    "Certificate",
    "Check",
    "Estimate",
    "Proof",
    "audit_flow",
    "audit_policy",
    "audit_values",
    "certify",
    "estimate_mean",
    "prove",
]
