import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["HF_HUB_OFFLINE"] = "1"

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=50, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder with data/, parity/ and anchors/."""
    folder = os.environ.get("JAXROI_TEST_DATA")
    if folder:
        return Path(folder)
    if os.environ.get("CI"):
        pytest.fail("JAXROI_TEST_DATA is not set, and CI allows no skip for missing data")
    pytest.skip("set JAXROI_TEST_DATA to the folder that holds data/ and parity/")


@pytest.fixture(scope="session")
def photo():
    """A real photograph, 512×512×3 uint8, that scikit-image bundles."""
    from skimage import data

    image = data.astronaut()
    image.flags.writeable = False
    return image
