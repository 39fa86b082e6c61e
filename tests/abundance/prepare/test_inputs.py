import pytest

from glmmcore.abundance.config import check_config, settings
from glmmcore.abundance.prepare.gather import gather
from glmmcore.abundance.prepare.inputs import find_sources, require_columns
from glmmcore.abundance.prepare.stand_in import SIMULATED
from glmmcore.errors import GLMMError
from tests.studies import ROLES, as_cells, counts


def checked(**keys):
    reading = settings.for_reading(check_config(ROLES | keys))
    sources = find_sources(reading, ["results/steps/stand_in.h5ad"])
    require_columns(sources, reading)
    return sources, reading


def test_the_demo_is_checked_like_a_file_and_never_mixed_with_one():
    with pytest.raises(GLMMError, match=r"The demo has no column 'donor'. Nearest: 'donor_id'"):
        checked(input="demo")
    with pytest.raises(GLMMError, match="mixes demo"):
        checked(input=["demo", "real.h5ad"])


@pytest.mark.parametrize("uns", [{}, {SIMULATED: "yes"}])
def test_a_copy_of_the_stand_in_is_still_called_simulated(tmp_path, uns):
    import anndata

    anndata.AnnData(obs=as_cells(counts(size=9)).rename(index=str), uns=uns).write_h5ad(
        tmp_path / "hbca.h5ad"
    )
    assert gather(*checked(input=tmp_path / "hbca.h5ad", count=None)).simulated == bool(uns)
