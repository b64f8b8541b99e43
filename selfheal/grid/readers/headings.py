"""What other tools and other languages call our columns.

Units and senses differ, so these are only pointed out. Those that are read are each table's own.
"""

import re
from collections.abc import Collection, Iterable
from difflib import SequenceMatcher
from unicodedata import combining, normalize

# In English, German, French, Spanish, Portuguese, Italian, Dutch, Vietnamese, Russian and Chinese.
_OTHER_NAMES = {
    "bus": "node busbar bus_i knoten sammelschiene noeud nœud barra nodo nudo knoop nút узел 节点",
    "kv": "voltage un vn u_kv v_kv spannung nennspannung tension tensao tensione spanning "
    "điện_áp напряжение 电压",
    "source_pu": "slack source swing vm_pu einspeisung quelle fuente nguồn",
    "p_kw": "p pd pl pg p_mw mw load demand power leistung wirkleistung last puissance charge "
    "potencia carga potenza vermogen công_suất мощность 有功",
    "q_kvar": "q qd ql qg q_mvar mvar reactive blindleistung reactiva reativa reattiva 无功",
    "customers": "consumers meters clients kunden anschlüsse abonnés clientes usuarios "
    "consumidores clienti utenti klanten khách_hàng потребители 用户数",
    "priority": "importance weight priorität priorité prioridad prioridade ưu_tiên приоритет",
    "load_class": "class load_type lastart lastklasse",
    "x": "longitude lon easting",
    "y": "latitude lat northing",
    "from_bus": "from fbus f_bus bus1 node1 start sending von de desde origen origine da van "
    "từ начало 首端",
    "to_bus": "to tbus t_bus bus2 node2 end receiving nach bis vers hasta destino para naar "
    "đến конец 末端",
    "r_ohm": "r br_r r_pu resistance widerstand resistencia resistenza weerstand điện_trở "
    "сопротивление 电阻",
    "x_ohm": "x br_x x_pu reactance reaktanz reactancia reatancia reattanza điện_kháng 电抗",
    "b_us": "b br_b susceptance c_nf",
    "max_a": "rating rate_a ampacity i_max maxi max_i limit_a capacity amps current nennstrom "
    "strom belastbarkeit courant intensité corriente ampacidad corrente portata stroom "
    "dòng_điện ток 载流量 额定电流",
    "normally_open": "open is_open closed status state in_service tie is_tie offen trennstelle "
    "zustand schaltzustand ouvert état abierto estado aberto aperto stato thường_mở "
    "состояние 状态",
    "length_km": "length km distance länge laenge longueur longitud comprimento lunghezza lengte "
    "chiều_dài длина 长度",
    "switch": "switch_type switch_from switchable schalter interrupteur interruptor seccionador "
    "chave schakelaar 开关",
    "ratio": "tap turns_ratio übersetzung",
    "failures_per_year": "failure_rate fault_rate lambda ausfallrate taux_de_panne tasa_de_fallas",
    "repair_h": "mttr repair repair_time reparaturzeit reparaturdauer réparation reparación",
    "repair_s": "mttr repair repair_time reparaturzeit reparaturdauer réparation reparación",
    "v_set_pu": "vm_pu v_pu vg setpoint",
    "v_min_pu": "vmin min_vm_pu umin",
    "v_max_pu": "vmax max_vm_pu umax",
    "pf_lagging": "pf power_factor cos_phi leistungsfaktor",
    "grid_forming": "gfm black_start island netzbildend schwarzstart",
    "p_max_kw": "pmax max_p max_p_mw kw_rated rated_kw rated_power nennleistung",
    "s_kva": "kva mva sn_mva sn_kva rated_kva scheinleistung",
    "energy_kwh": "energy kwh mwh capacity kwh_rated max_e_mwh kapazität capacité capacidad",
    "soc": "state_of_charge stored ladezustand",
    "efficiency": "eta wirkungsgrad rendement eficiencia",
    "start_s": "start_time startup startzeit",
    "kind": "type device typ tipo",
    "pickup_a": "pickup setting anregestrom",
    "time_dial": "tms tds",
    "start": "begin began off out occurred reported beginn anfang zeit uhrzeit début heure inicio "
    "hora inizio ora aanvang tijd bắt_đầu начало время 开始时间 时间",
    "date": "day datum tag fecha data jour ngày дата 日期",
    "end": "restored restoration finish finished repaired cleared closed back ende bis "
    "wiederversorgung fin rétablissement fim fine einde kết_thúc окончание конец 结束时间",
    "duration": "minutes hours dauer durée duración duração durata duur длительность 时长",
    "asset": "element equipment component device location where line section cable span "
    "betriebsmittel leitung ort ouvrage ligne tronçon equipo línea tramo linha thiết_bị "
    "объект линия 设备 线路",
    "id": "ticket incident event reference number nr",
    "load": "demand consumption p_kw p_mw last verbrauch charge consommation carga demanda carico "
    "belasting phụ_tải нагрузка 负荷",
    "generation": "gen sgen pv solar wind der dg erzeugung einspeisung production generación "
    "geração generazione opwek генерация 发电",
}
_LEAST_LIKENESS = 0.78


def likely_columns(headings: Iterable[str], columns: Collection[str]) -> dict[str, str]:
    """By heading, the one of `columns` that it most likely stands for, if there is one."""
    likely = {}
    for heading in headings:
        words = _words(heading[:60])
        score, column = max(((_likeness(words, each), each) for each in columns), default=(0, ""))
        if score >= _LEAST_LIKENESS:
            likely[heading] = column
    return likely


def _likeness(words: list[str], column: str) -> float:
    """1 for another name, 0.9 for such a name with a unit or a word more, else by the letters."""
    whole, own = "".join(words), "".join(_words(column))
    names = {own, *("".join(_words(name)) for name in _OTHER_NAMES.get(column, "").split())}
    if whole in names:
        return 1
    if column == "duration" and whole.startswith(("cust", "kunden", "client")):
        return 0  # customer minutes are no duration
    starts = ["".join(words[:count]) for count in range(1, len(words))]
    if names.intersection([*starts, *(word for word in words if len(word) > 2)]):
        return 0.9
    return SequenceMatcher(None, whole, own).ratio()


def _words(text: str) -> list[str]:
    """In lower case and without accents."""
    letters = "".join(c for c in normalize("NFKD", text) if not combining(c))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", letters).casefold())
