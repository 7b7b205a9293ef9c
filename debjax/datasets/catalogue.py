"""The public data sets that the example studies use: whose they are, and where they come from."""

import dataclasses
import functools
import gzip
import re
import struct
from collections.abc import Callable, Mapping, Sequence

type Tables = dict[str, bytes]


@dataclasses.dataclass(frozen=True)
class DataSet:
    """A public data set, at a fixed commit of a GitHub repository.

    Attributes:
        about: What was measured, in a few words.
        credit: The authors and their publication.
        licence: The terms on which the data are published.
        repository: The repository, as "owner/name".
        commit: The hash of the commit.
        files: The SHA-256 of each file to download, by its path in the repository.
        convert: A function that makes the tables from those files' contents, in order.
        by_hand: For a set that cannot be downloaded, what the user must take from the repository.
    """

    about: str
    credit: str
    licence: str
    repository: str
    commit: str
    files: Mapping[str, str] = dataclasses.field(default_factory=dict)
    convert: Callable[[Sequence[bytes]], Tables] = lambda contents: {}
    by_hand: str = ""


def _matrix(script: bytes, name: str) -> list[list[str]]:
    """Extract the matrix that a MATLAB script assigns to `name`, with its digits as written."""
    text = re.sub(r"%.*|\.\.\..*\n", "", script.decode("latin-1"))
    (body, *_) = re.findall(rf"^\s*{name}\s*=\s*\[(.*?)\]", text, re.MULTILINE | re.DOTALL)
    return [cells for row in re.split(r"[;\n]", body) if (cells := row.replace(",", " ").split())]


def _r_numbers(saved: bytes, name: str) -> list[str]:
    """Extract the real vector or matrix, by columns, that an R data file holds under `name`.

    The file's checksum is known, so this need not read R's format in general.
    """
    stream = gzip.decompress(saved)
    # The name is followed by four bytes of type, four of length, and the big-endian numbers.
    start = stream.index(name.encode()) + len(name) + 4
    (length,) = struct.unpack_from(">i", stream, start)
    return [f"{number:.15g}" for number in struct.unpack_from(f">{length}d", stream, start + 4)]


def _csv(header: str, rows: Sequence[Sequence[str]]) -> bytes:
    width = header.count(",") + 1
    return "\n".join([header, *(",".join(row[:width]) for row in rows), ""]).encode()


def _dent(contents: Sequence[bytes]) -> Tables:
    columns = {
        "dat_glu": ("glucose", "mg_per_ml"),
        "dat_coli": ("ecoli_biovolume", "mm3_per_ml"),
        "dat_disco": ("dictyostelium_biovolume", "mm3_per_ml"),
        "vol_coli": ("ecoli_mean_cell_volume", "um3"),
        "vol_disco": ("dictyostelium_mean_cell_volume", "um3"),
    }
    return {
        f"{name}.csv": _csv(f"time_h,{name}_{unit}", _matrix(contents[0], variable))
        for variable, (name, unit) in columns.items()
    }


def _esener(contents: Sequence[bytes]) -> Tables:
    def table(header: str, *variables: str) -> bytes:
        """Join matrices whose rows each hold a dilution rate and one measurement."""
        matrices = [_matrix(contents[0], variable) for variable in variables]
        rows = []
        for pairs in zip(*matrices, strict=True):
            dilution_rate = pairs[0][0]
            rows.append([dilution_rate, *(value for _, value in pairs)])
        return _csv(f"dilution_rate_per_h,{header}", rows)

    elements = "h_mol_per_cmol,o_mol_per_cmol,n_mol_per_cmol"
    return {
        "yield.csv": table("yield_cmol_per_cmol", "YWX"),
        "o2_consumption.csv": table("o2_mol_per_cmol_per_h", "O2"),
        "co2_production.csv": table("co2_mol_per_cmol_per_h", "CO2"),
        "composition.csv": table(elements, "nHW", "nOW", "nNW"),
    }


def _droop(contents: Sequence[bytes]) -> Tables:
    header = (
        "feed_phosphate_umol_per_l,feed_b12_pmol_per_l,dilution_rate_per_d,cells_1e6_per_ml,"
        "quota_p_fmol_per_cell,quota_b12_zmol_per_cell,residual_phosphate_umol_per_l,"
        "residual_b12_pmol_per_l"
    )
    return {"steady_states.csv": _csv(header, _matrix(contents[0], "data"))}


def _daphnia(contents: Sequence[bytes]) -> Tables:
    growth = [[str(k), *row] for k in range(1, 6) for row in _matrix(contents[0], f"aL{k}")]
    young = sorted(_matrix(contents[0], "age_rep"), key=lambda row: float(row[0]))
    return {
        "daphnia_growth.csv": _csv("food_level_rank,age_d,length_mm", growth),
        "daphnia_reproduction.csv": _csv("age_d,cumulative_young_per_female", young),
    }


def _yoshida(contents: Sequence[bytes]) -> Tables:
    times, both = (_r_numbers(contents[0], name) for name in ("ChemoTime", "ChemoData"))
    rows = list(zip(times, both[: len(times)], both[len(times) :], strict=True))
    return {"chemostat.csv": _csv("time_d,algae_unit_unstated,rotifers_unit_unstated", rows)}


# Several data sets come from the scripts that draw the figures of Kooijman's book.
_from_debtool = functools.partial(
    DataSet,
    licence="Free Public License 1.0.0; no separate one is stated for the measurements",
    repository="add-my-pet/DEBtool_M",
    commit="90a1653fe755e92d96ffc213dfd78c00c9732029",
)
_BOOK = "as in S. A. L. M. Kooijman, Dynamic Energy Budget Theory for Metabolic Organisation"
# The SHA-256 of the file of each of the runs of Blasius and co-authors.
_RUNS = {
    "C1": "93c7a7ad0833e5195b75050baa8f655fb73222008d322488efdcae0f41662a5e",
    "C2": "c27dcbef59b2033e2d87cc4ee1abc00fbddc6eff22d7d5aaa621f97d16c16494",
    "C3": "735c9237fcdff40711f85324260ac8f1b2cba3cf6dac7d50c23d968ee709bc59",
    "C4": "f3b8d8035a9bf8313a85def163cecce7106023b764d90499305cd64ab5673cd5",
    "C5": "136431bf3ef6081af7232938ebcfd84384f0fadbdb5fc770d3bd6b376665943c",
    "C6": "222a6961391876d0d07803b88220565ed064fd393e14b395d159aa8f5145aed7",
    "C7": "07c8ef4f1f075b05d2c8fa28e9b1602ea8302694749a5f14a45118f9c6de3f44",
    "C8": "3bd7afd6b42791ae20b8f94625d45bbcb38e87294dff6448c6b3ac794755888e",
    "C9": "d6fedb478990f83a9e433b8a172f0dfc8a97956e3daa5833dca0bc6e27e5b943",
    "C10": "1a1fe04e70e2fb5367d47cb5e1d0176b3654b84d558adaf2bde734c5c923b4b9",
}
# The same for each of the media of Taheri-Araghi and co-authors.
_MEDIA = {
    "TSB": "716bdb87cea2820b5910a5c6b59366c49591d0c5785e2aa2bda3995fd4b8592a",
    "synthetic_rich": "501cb47d30321d967ddded64962841642204793df1a79890896d6d8cf8812c9e",
    "glucose_12aa": "db8452685008dc2b893f89b4e6d11091ce0514e679618ee529fd803a63e9554c",
    "glucose_6aa": "61839932fbef1d23d79e5de990917d5c0e43b027cf0e7d0bf315294150a8c5e6",
    "glucose": "a157cd0c3edf3e3facbe4fe681e3dc730afd8101570d10d963222ae94ef6421e",
    "sorbitol": "d796a5b976059d521740c6ecce3f1a4a3f6703edab45454ef60089b62574c34e",
    "glycerol": "226055f45d791b7a150d13b1cde85044e9df25f2df492bd82766b3479b59d3eb",
}

DATA_SETS: Mapping[str, DataSet] = {
    "dent1976": _from_debtool(
        about="glucose, E. coli and Dictyostelium in a chemostat",
        credit=f"Dent, Bazin and Saunders (1976), Archives of Microbiology, {_BOOK}",
        files={
            "fig_3/ch9/DentBazi76.m": (
                "40c61d3f368a98dc4020d7dd5c810050804091a1a1c38089e3e92591153174fe"
            )
        },
        convert=_dent,
    ),
    "esener1982": _from_debtool(
        about="yield and respiration of Klebsiella at steady states",
        credit=f"Esener, Roels and co-workers (1982, 1983), {_BOOK}",
        files={
            "fig_3/ch4/esen82.m": "3da404b6f087ac7743cca3004c824d64088e00723a6e44314a58f347595e1c53"
        },
        convert=_esener,
    ),
    "droop1974": _from_debtool(
        about="algae limited by phosphate and vitamin B12",
        credit=f"M. R. Droop (1974), {_BOOK}",
        files={
            "fig_3/ch5/Droo74.m": "322d23087f19bafce5b3d280602e1cfacb88e87502ee1aeb34ff47491fbfae5d"
        },
        convert=_droop,
    ),
    "debbook_small": _from_debtool(
        about="growth and reproduction of Daphnia",
        credit=f"Evers and Kooijman (1989) and Kooijman and Bedaux (1996), {_BOOK}",
        files={
            "fig_3/ch2/daph.m": "771e24090cdeb0eb488a550cf05b24975f902ee49c167b35065dad9cf93041a4"
        },
        convert=_daphnia,
    ),
    "blasius2020": DataSet(
        about="ten long runs of rotifers and algae",
        credit="Blasius, Rudolf, Weithoff, Gaedke and Fussmann (2020), Nature 577, 226-230, which "
        "the authors ask you to cite",
        licence="MIT; others report CC BY 4.0 for the deposit doi:10.6084/m9.figshare.10045976.v1",
        repository="berndblasius/WaveletAnalysis",
        commit="5424602a7e4552cc3d60427c14e61f67bcd9e09b",
        files={f"data/chemostat_experiments/{name}.csv": sha for name, sha in _RUNS.items()},
        convert=lambda contents: {
            f"{k}.csv": content for k, content in zip(_RUNS, contents, strict=True)
        },
    ),
    "frair_functional_response": DataSet(
        about="feeding trials of two amphipods",
        credit="Paterson, Dick, Pritchard, Ennis, Hatcher and Dunn, Journal of Animal Ecology "
        "84, 453-463",
        licence="GPL-2",
        repository="cran/frair",
        commit="1f7d0de3c6eb9a6fde0d697984fc6883abdfcc15",
        by_hand="data/gammarus.RData, saved from R as gammarus.csv with the columns "
        "initial_prey_count, eaten_count and predator_species",
    ),
    "gause1934": DataSet(
        about="two species of Paramecium, alone and in competition",
        credit="G. F. Gause (1934), The Struggle for Existence, appendix table 3, as digitised in "
        "the R package gauseR",
        licence="GPL-3",
        repository="adamtclark/gauseR",
        commit="d722791f47d133b4c8e44ecd7be8108f3deec71c",
        by_hand="data/gause_1934_book_app_t03.rda, saved from R as paramecium.csv with the columns "
        "Species, Time, Individuals and Treatment",
    ),
    "taheri2015": DataSet(
        about="lengths of E. coli at birth and division in seven media",
        credit="Taheri-Araghi and co-authors (2015), Cell-size control and homeostasis in "
        "bacteria, Current Biology",
        licence="BSD 3-Clause",
        repository="junlabucsd/mother-machine-data",
        commit="d51c67d946e9857d3e15b38d00e4cc54650b639d",
        files={
            f"Taheri_2015_Curr_Biology/Kymograph_1D_Published_2015/{medium}.txt": sha
            for medium, sha in _MEDIA.items()
        },
        convert=lambda contents: {
            f"{medium}.txt": content for medium, content in zip(_MEDIA, contents, strict=True)
        },
    ),
    "tanouchi2017": DataSet(
        about="lengths of E. coli in a mother machine",
        credit="Tanouchi and co-authors (2017), Scientific Data, doi:10.1038/sdata.2017.36",
        licence="none is stated",
        repository="astawsky/Multiple-Timescales-in-Bacterial-Growth-Homeostasis",
        commit="c7295ef6d60a17879b09de13d79608515d093246",
        by_hand="the 279 lineages under Datasets, as the tables that data/README.md describes",
    ),
    "yoshida2003": DataSet(
        about="rotifers and evolving algae in a chemostat",
        credit="Yoshida, Jones, Ellner, Fussmann and Hairston (2003), Nature 424, 303-306, as "
        "distributed in the R package CollocInfer",
        licence="GPL-2 or later; no separate one is stated for the measurements",
        repository="cran/CollocInfer",
        commit="dc7eb4be5d1621ed3a69308e8c084f5bfee4ab87",
        files={
            "inst/OldDemo/ChemoData2.rda": (
                "c8a22d01409c41a3686c8ccbe40574a848082847f365b56ea0c37be351e78fb3"
            )
        },
        convert=_yoshida,
    ),
    "zinser2009_prochlorococcus": DataSet(
        about="sizes of Prochlorococcus through two days",
        credit="Zinser and co-authors (2009), and Mattern, Glauninger and co-authors (2022)",
        licence="MIT",
        repository="CBIOMES/bayesian-matrix-population-model",
        commit="1e8d4f5430507c4eba2c46e77e98e089db17c209",
        by_hand="data/size_distribution/zinser_psd.csv, and the light in zinser_processed.nc as "
        "light.csv, with the columns time_h and par_umol_photons_per_m2_per_s",
    ),
}
