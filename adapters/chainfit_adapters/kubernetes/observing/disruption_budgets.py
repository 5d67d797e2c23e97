"""PodDisruptionBudgets. They bind evictions only, so a move by rollout must ask them itself."""

from collections.abc import Iterable, Mapping

from chainfit_adapters.kubernetes.objects import Object, is_ours
from chainfit_adapters.kubernetes.scheduling.selectors import label_selector, selects


def covers(budget: Object, labels: Mapping[str, str]) -> bool:
    stated = budget["spec"].get("selector")
    if stated is None:
        return False
    if selector := label_selector(stated):
        return selects(selector, labels)
    # An empty selector means all pods in policy/v1, but meant none before it.
    return bool(budget.get("apiVersion") != "policy/v1beta1")


def _is_spent(budget: Object) -> bool:
    status = budget.get("status") or {}
    outdated = status.get("observedGeneration", 0) < budget["metadata"].get("generation", 0)
    return bool(outdated or status.get("disruptionsAllowed", 0) < 1)


def hold_on(labels: Mapping[str, str], budgets: Iterable[Object]) -> str:
    """Why a pod with these labels may not be disturbed now, given its namespace's budgets."""
    for budget in budgets:
        if _is_spent(budget) and covers(budget, labels) and not is_ours(budget):
            return f"PodDisruptionBudget {budget['metadata']['name']} allows no disruption"
    return ""
