"""The models that balance chemical elements, as formulas."""

from debjax.models.stoichiometry.aerobes import Aerobe, Heterotroph, Methanotroph
from debjax.models.stoichiometry.communities import Mixotroph
from debjax.models.stoichiometry.compounds import composition
from debjax.models.stoichiometry.producer_consumer import ProducerConsumer
from debjax.models.stoichiometry.symbiosis import Symbiosis
from debjax.workflows.starter.twins.twin import TINY, Twin, needs_root

_RATE = "1/{t}"


def heterotroph_twin(model: Heterotroph) -> Twin:
    """Return the formulas of an aerobe on one substrate."""
    twin = Twin({"X": "D * (X_r - X) + j_X * V"})
    twin.let("j_EA", "j_EAm * X / (K_X + X)")
    return _with_metabolism(twin, model)


def methanotroph_twin(model: Methanotroph) -> Twin:
    """Return the formulas of an aerobe on methane, oxygen and ammonia."""
    twin = Twin({k: f"k_La * ({k}_s - {k}) - D * {k} + j_{k} * V" for k in "XCO"})
    twin.rates["N"] = "D * (N_r - N) + j_N * V"
    scaled = [twin.let(f"u_{k}", f"{k} / K_{k}", f"{k} over its half saturation") for k in "XON"]
    twin.complementary("SU", scaled, "methane, oxygen and ammonia")
    twin.let("j_EA", "j_EAm * SU / (1 + SU)")
    return _with_metabolism(twin, model)


def _with_metabolism(twin: Twin, model: Aerobe) -> Twin:
    """Add growth from the reserve, and the fluxes that the balances of C, N, H and O give."""
    twin.rates |= {"V": "(r - D) * V", "m_E": "j_EA - k_E * m_E"}
    food = composition(model.substrate)
    for element in "HON":
        index = repr(float(food.get(element, 0) / food["C"]))
        twin.let(f"n_{element}X", index, f"{element} per C in the substrate, {model.substrate}")
    twin.named |= {
        "r": "(k_E * m_E - k_M / y_VE) / (m_E + 1 / y_VE)",
        "j_X": "-j_EA / y_EX",
        "j_E": "j_EA - (k_M + r) / y_VE",
        "j_V": "r",
        "j_C": "-(j_X + j_E + j_V)",
        "j_N": "-(n_NX * j_X + n_NE * j_E + n_NV * j_V)",
        "j_H": "-(n_HX * j_X + n_HE * j_E + n_HV * j_V + 3 * j_N) / 2",
        "j_O": "-(n_OX * j_X + n_OE * j_E + n_OV * j_V + 2 * j_C + j_H) / 2",
        "W": "V * (1 + m_E)",
        "q_substrate": "-j_X / (1 + m_E)",
        "q_O2": "-j_O / (1 + m_E)",
        "q_CO2": "j_C / (1 + m_E)",
        "RQ": "where(abs(j_O) > 0, -j_C / j_O, 0)",
        "Y": "where(j_X < 0, -(j_V + j_E) / j_X, 0)",
        **{f"n_{k}W": f"(n_{k}V + n_{k}E * m_E) / (1 + m_E)" for k in "HON"},
    }
    twin.derived = {
        "r_max": "(j_EAm - k_M / y_VE) / (j_EAm / k_E + 1 / y_VE)",
        "y_VX": "y_EX * y_VE",
        "j_XM": "k_M / (y_EX * y_VE)",
    }
    return twin


def producer_consumer_twin(model: ProducerConsumer) -> Twin:
    """Return the formulas of the closed producer and consumer."""
    twin = Twin({"P": "r_P * P - j_PA * C", "C": "(r_C - h) * C"})
    twin.notes.append("The equations hold only while N >= n_NP P + n_NC C, which is not checked.")
    twin.let("E_N", "N - n_NC * C - n_NP * P", "nutrient in the producer's reserve", "{P}")
    twin.let("m_N", "E_N / P")
    twin.let("r_P", "k_N * E_N / (y_NP * P + E_N)")
    twin.let("j_PA", "j_PAm * P / (K + P)")
    if model.variant != "reserve":
        twin.let("r_C", "y_CP * j_PA - k_MP")
        return twin
    twin.let("r_CP", "y_CP * j_PA - k_MP", "growth that the eaten structure allows", _RATE)
    on_reserve = "y_CN * E_N * j_PAm / (K + P) - k_MN"
    twin.let("r_CN", on_reserve, "growth that the eaten reserve allows", _RATE)
    twin.complementary("r_C", ["r_CP", "r_CN"], "the consumer's growth", _RATE)
    return twin


def symbiosis_twin(model: Symbiosis) -> Twin:
    """Return the formulas of the autotroph and the heterotroph, if nitrogen limits the first."""
    if model.growth != "nitrogen-limited":
        raise needs_root('With growth = "nitrogen-limited" it has one')
    twin = Twin(
        {
            "X": "h * (X_r - X) - j_X * V_H",
            "X_N": "h * (N_r - X_N) + (j_ENM + (y_ENV - n_NVA) * r_A - j_NA) * V_A + j_NH * V_H",
            "X_C": "-h * X_C + (1 - kappa_C) * R_C * V_A + (m_C * j_V - j_C) * V_H",
            "V_A": "(r_A - h) * V_A - j_V * V_H",
            "m_N": "j_NA - k_EA * m_N",
            "m_C": "j_ECAm - k_EA * m_C + kappa_C * R_C",
            "V_H": "(r_H - h) * V_H",
            "m_E": "j_EA - k_EH * m_E",
        }
    )
    twin.notes.append("The equations hold only while R_C >= 0, which is not checked.")
    let = twin.let
    let("j_NA", "j_ENAm * X_N / (K_N + X_N)", "uptake of nitrogen by the autotroph", _RATE)
    let("r_A", "(k_EA * m_N - j_ENM) / (m_N + y_ENV)")
    let("R_C", "(k_EA - r_A) * m_C - j_ECM - y_ECV * r_A", "carbohydrate that it rejects", _RATE)
    let("a_X", "y_EX * b_X * X", "reserve on offer from the substrate", _RATE)
    let("a_V", "y_EVA * b_V * V_A", "reserve on offer from the autotroph's structure", _RATE)
    let("a_N", "y_EEN * (m_N * b_V * V_A + b_N * X_N)", "reserve that nitrogen allows", _RATE)
    let("a_C", "y_EEC * (m_C * b_V * V_A + b_C * X_C)", "reserve that carbohydrate allows", _RATE)
    twin.complementary("a_E", ["a_N", "a_C"], "nitrogen and carbohydrate", _RATE)
    let("S", "a_X + a_V + a_E", "all the reserve on offer to the heterotroph", _RATE)
    capacity = f"a_X * j_Xm + a_V * j_Vm + a_E * j_Em + {TINY}"
    let("theta", f"1 / (1 + S^2 / ({capacity}))", "share of it that is taken")
    let("j_EA", "theta * S")
    let("j_X", "theta * b_X * X")
    let("j_V", "theta * b_V * V_A")
    let("j_C", "theta * a_E / y_EEC", "use of carbohydrate by the heterotroph", _RATE)
    let("r_H", "(k_EH * m_E - j_EM) / (m_E + y_EV)")
    released = "j_V * (n_NVA + m_N) + j_X * n_NX - n_NVH * r_H + n_NE * ((k_EH - r_H) * m_E - j_EA)"
    let("j_NH", released, "release of nitrogen by the heterotroph", _RATE)
    let("ratio", "V_A / V_H")
    let("T", "n_NX * X + X_N + (n_NVA + m_N) * V_A + (n_NVH + n_NE * m_E) * V_H")
    return twin


def mixotroph_twin(model: Mixotroph) -> Twin:
    """Return the formulas of the closed community of one species."""
    twin = Twin(
        {
            "C": "(Q_V + Q_E) * V",
            "N": "(n_NV * Q_V + n_NE * Q_E) * V",
            "D_V": "(d - y_DVE * j_V) * V",
            "D_E": "(d * m - y_DEE * j_E) * V",
            "V": "(r - d) * V",
            "m": "j_A + j_V + j_E - k_E * m",
        }
    )
    let = twin.let

    def merged(name: str, what: str, **arrivals: tuple[str, str]) -> str:
        """Name two arrivals and their synthesizing unit, and return its share of the maximum."""
        names = [let(k, formula, f"scaled {kind}") for k, (formula, kind) in arrivals.items()]
        twin.complementary(name, names, what)
        return f"{name} / (1 + {name})"

    carbon, light = ("z_C * C / (K_C + C)", "carbon"), ("L / K_L", "light")
    fixing = merged("SU_CH", "carbon and light", u_C=carbon, u_L=light)
    let("f_CH", f"(1 + 1 / z_C) * {fixing}", "scaled fixation of carbohydrate")
    nitrogen, fixed = ("z_N * N / (K_N + N)", "nitrogen"), ("z_CH * f_CH", "carbohydrate")
    building = merged("SU_A", "nitrogen and carbohydrate", u_N=nitrogen, u_CH=fixed)
    let("z_A", "1 + 1 / z_N + 1 / z_CH - 1 / (z_N + z_CH)", "factor that scales a_A to its maximum")
    let("a_A", f"rho_A * j_Am * z_A * {building}", "reserve on offer from minerals", _RATE)
    for k, food in (("V", "dead structure"), ("E", "dead reserve")):
        arrivals = {
            f"u_N{k}": (f"N / K_N{k}", f"nitrogen, for {food}"),
            f"u_D{k}": (f"D_{k} / K_D{k}", food),
        }
        feeding = merged(f"SU_{k}", f"nitrogen and {food}", **arrivals)
        let(f"a_{k}", f"rho_{k} * j_{k}m * {feeding}", f"reserve on offer from {food}", _RATE)
    binding = f"rho_H / (1 + (a_V + a_E)^2 / (a_V * k_EV + a_E * k_EE + {TINY}))"
    let("w", binding, "share of a_V and a_E that is bound")
    let("a_H", "w * (a_V + a_E)", "reserve on offer from all dead matter", _RATE)
    taking = f"1 / (1 + (a_A + a_H)^2 / (a_A * k_EA + a_H * k_EH + {TINY}))"
    let("theta", taking, "share of a_A and a_H that is taken")
    twin.named |= {
        "j_A": "theta * a_A",
        "j_V": "theta * w * a_V",
        "j_E": "theta * w * a_E",
        "r": "(k_E * m - y_EV * k_M) / (m + y_EV)",
        "d": "h * m / (m + y_EV)",
    }
    let("Q_V", "y_DVE * j_V - r", "structure that is turned into minerals", _RATE)
    mineralised = "y_DEE * j_E - j_A - j_V - j_E + (k_E - r) * m"
    let("Q_E", mineralised, "reserve that is turned into minerals", _RATE)
    let("E", "m * V")
    let("C_T", "C + D_V + V + D_E + E")
    let("N_T", "N + n_NV * (D_V + V) + n_NE * (D_E + E)")
    return twin
