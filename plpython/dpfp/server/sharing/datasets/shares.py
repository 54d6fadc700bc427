"""dpfp_share_dataset() and dpfp_revoke_dataset()."""

from dpfp.core.planning.settings import Settings
from dpfp.server.postgres.operations import operation
from dpfp.server.sharing import shares as table_shares
from dpfp.server.sharing.datasets import protect
from dpfp.server.sharing.datasets.members import Outline
from dpfp.server.store import datasets, shares, sources


@operation
def share(name: str, recipient: str, grant_to: int | None) -> str:
    table_shares.check_recipient(recipient)
    reader, dataset = table_shares.role_name(grant_to), datasets.lock_or_create(name)
    if dataset.release == 0:
        protect.start(dataset, Outline(), Settings(realistic=True))
    history = datasets.history(dataset)
    found = shares.find(dataset, recipient) or table_shares.add(dataset, history, name, recipient)
    return shares.open_views(found, [release for release in history if release.number == dataset.release], reader)


@operation
def revoke(name: str, recipient: str) -> None:
    shares.close_view(table_shares.get(sources.lock(datasets.get(name)), recipient))
