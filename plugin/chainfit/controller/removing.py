"""Deletes the chains whose declaration is gone."""

from chainfit.controller.chain_state import ChainState
from chainfit.controller.context import Context, progress_of
from chainfit.controller.jobs import Job, claims_of
from chainfit.controller.pacing import Timer


def remove_gone(context: Context, timer: Timer) -> None:
    for key, chain in context.chains.items():
        if not chain.declaration.gone or chain.job:
            continue
        claims = claims_of(key, chain.running)
        if context.dry_run:
            chain.change.planned = "it would be left" if chain.conflict else "it would be deleted"
        elif not context.jobs.are_free(claims):
            context.jobs.make_way(claims, timer)
        elif timer.reached(chain.change.not_before) and context.has_free_worker(timer):
            chain.job = context.jobs.start(_removal(context, chain), timer.now)


def _removal(context: Context, chain: ChainState) -> Job:
    declaration = chain.declaration
    attempt = chain.change
    is_ours = not chain.conflict
    progress = progress_of(chain.key)

    def work() -> None:
        if is_ours and context.source.may_delete(declaration):
            context.adapter.delete(declaration.key, progress)
            progress("deleted")
        context.source.release(declaration)

    def finished(error: Exception | None) -> None:
        chain.job = None
        attempt.ended(error, context.clock())
        context.count("delete", error)
        context.capacity.grew()

    return Job(work, finished, claims_of(chain.key, chain.running))
