import pytest

from cluster.hosts import Cluster, skipped_if_unavailable
from making import advertise


@pytest.fixture(scope="session")
def standing(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    advertise(cluster.folder, "stalling", "cluster.stalling")
    try:
        with skipped_if_unavailable():
            cluster.stand_up()
        yield cluster
    finally:
        cluster.take_down()


@pytest.fixture
def cluster(standing):
    """With both nodes up, and no job."""
    with skipped_if_unavailable():
        standing.restore()
    return standing
