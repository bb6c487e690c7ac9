# The public names. Each is imported when it is first used.
from .audit import Audit as Audit
from .audit import audit_flow as audit_flow
from .audit import audit_policy as audit_policy
from .audit import audit_values as audit_values
from .certificate import Certificate as Certificate
from .certificate import Check as Check
from .checks import certify as certify
from .intervals import Estimate as Estimate
from .intervals import estimate_mean as estimate_mean
from .judge import Status as Status
from .proof import Proof as Proof
from .proof import prove as prove
