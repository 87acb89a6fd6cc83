import pytest

from harness import Lab


@pytest.fixture(scope="session")
def clinic_cluster():
    """Two shards with a password. A test puts back what it changes."""
    with Lab() as lab:
        yield lab.cluster(2, password="admin-secret", options={"cluster-node-timeout": 60_000})


@pytest.fixture
def locked(clinic_cluster):
    yield clinic_cluster
    for node in clinic_cluster.nodes:
        node.admin.ok("ACL", "DELUSER", "none", *set(node.admin.ok("ACL", "USERS")) - {b"default"})
    clinic_cluster.flush()
