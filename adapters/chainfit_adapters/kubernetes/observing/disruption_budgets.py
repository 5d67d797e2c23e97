"""PodDisruptionBudgets. They bind evictions only, so a move by rollout must ask them itself."""

from collections.abc import Iterable, Mapping

from chainfit_adapters.kubernetes.objects import Object


def _meets(expression: Object, labels: Mapping[str, str]) -> bool:
    key, operator = str(expression["key"]), str(expression["operator"])
    if operator in ("Exists", "DoesNotExist"):
        return (key in labels) == (operator == "Exists")
    return (labels.get(key) in (expression.get("values") or ())) == (operator == "In")


def covers(budget: Object, labels: Mapping[str, str]) -> bool:
    selector = budget["spec"].get("selector")
    if selector is None:
        return False
    equal, expressions = selector.get("matchLabels") or {}, selector.get("matchExpressions") or ()
    if not (equal or expressions):  # all pods in policy/v1, but none before it
        return bool(budget.get("apiVersion") != "policy/v1beta1")
    return equal.items() <= labels.items() and all(_meets(e, labels) for e in expressions)


def _is_spent(budget: Object) -> bool:
    status = budget.get("status") or {}
    outdated = status.get("observedGeneration", 0) < budget["metadata"].get("generation", 0)
    return bool(outdated or status.get("disruptionsAllowed", 0) < 1)


def hold_on(labels: Mapping[str, str], budgets: Iterable[Object]) -> str:
    """Why a pod with these labels may not be disturbed now, given its namespace's budgets."""
    for budget in budgets:
        if _is_spent(budget) and covers(budget, labels):
            return f"PodDisruptionBudget {budget['metadata']['name']} allows no disruption"
    return ""
