"""What the words of a value label say: an arm, an event, or that there is no answer.

A label's sense is above 0 if it describes what 1 usually stands for, below 0 for the opposite, and 0 if unknown.
"""

import re
import unicodedata

CLEAR, LIKELY = 2, 1


def _any_of(words: str) -> str:
    """A pattern for whole words. They are separated by spaces, and _ is a space within one."""
    return rf"\b(?:{'|'.join(words.split()).replace('_', ' ')})\b"


NEGATION = _any_of(r"no not non none never without didnt doesnt kein\w* nicht ohne sans pas sin sem senza geen niet")
YES = _any_of("yes y true oui ja si sim")
NO = _any_of("no n false non nein nee nej nao")
CONTROL = _any_of(
    r"""controls? ctrl ctl contr[oa]l[el]\w* kontrol\w* temoins? usual usuel\w* habitu\w+ standard routine conventional
    placebo sham comparison comparator reference wait_?list\w* waiting delayed deferred tau soc uc cau bau status_quo
    (?:current|existing|normal|regular)_(?:care|practice) un(?:treated|exposed|vaccinated) inactive
    pre_?(?:intervention|implementation|treatment) pre before baseline off"""
)
TREATED = _any_of(
    r"""interven\w+ interv int treat(?:ed|ments?)? trt tx experimental exposed exposure active verum vaccinated
    implement\w+ program\w* post post(?:intervention|implementation|treatment) after behandl\w+ trait(?:e|ement)
    trata(?:do|miento|mento)"""
)
ADDITION = _any_of("plus add_on added")
EVENT = _any_of("events? present positive pos cases? occurred")
NO_EVENT = _any_of("no none absent negative neg censored event_?free non_?(?:event|case)s?")
# Either of such a pair may be the outcome of a trial, but these are the usual ones to count.
USUAL_EVENT = _any_of(
    r"""dead deaths? died deceased ill sick diseased? infected infection relapsed? recurre\w+ (?:re)?admitted success\w*
    respon(?:se|ders?|ded) improved cured recovered completed? screened tested vaccinated adherent abnormal"""
)
UNUSUAL_EVENT = _any_of(
    r"""alive living surviv\w+ well healthy free normal controls? fail\w* incomplete non[a-z]{5,}
    un(?:infected|screened|tested|vaccinated|successful|affected|treated)"""
)
NO_ANSWER = _any_of(
    r"""refus(?:ed|al|es|e) (?:refused|declined)_to_(?:answer|say|respond) prefers?_not_to_(?:answer|say) rather_not_say
    (?:dont|do_not|doesnt|does_not|didnt|did_not)_(?:know|remember|recall|answer) dk unknown not_known
    (?:cant|cannot)_(?:say|remember|recall) not_applicable inapplicable does_not_apply n_?a missing sysmis
    no_(?:answer|data|information) unanswered unavailable (?:legitimate_|valid_)?skip(?:ped)?
    not_(?:answered|asked|ascertained|assessed|available|collected|measured|recorded|reported|stated|specified)
    lost_to_follow_?up weiss_nicht keine_angabe fehlend unbekannt verweigert ne_sait_pas manquante? refus inconnue?
    sans_objet no_sabe no_contesta no_aplica desconocido"""
)
FILLER = _any_of(
    "or and is data values? answer response item question respondent patient participant system user other"
)
DOUBTFUL_ANSWER = _any_of(
    r"""declined? (?:no|non)_?response unsure not_sure uncertain undecided no_opinion not_done not_evalua\w+
    not_(?:tested|performed|obtained|given|provided|eligible|determined|in_universe) unable_to withdr\w+ dropped_out
    drop_?out invalid illegible blank unspecified undetermined indeterminate out_of_range dont_want dna"""
)


def plain(text: str) -> str:
    """Lower-case words without accents, punctuation, or a leading code as in "1. Control"."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).casefold().replace("+", " plus ")
    letters = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    words = " ".join(re.findall(r"[^\W\d_]+|\d+", re.sub("['\u2019`]", "", letters)))
    return re.sub(r"^(\d+ )+", "", words)


def names_an_arm(text: str) -> bool:
    return bool(re.search(f"{CONTROL}|{TREATED}", plain(text)))


def arm_sense(text: str) -> int:
    words = plain(text)
    if re.match(rf"{TREATED}( group| arm)?$", plain(re.split(r"[(:]", text)[0])) and ":" not in text:
        # What follows in brackets only describes it: "Intervention (no co-payment)".
        return CLEAR
    if re.search(CONTROL, words):
        # "Treatment as usual" and "active control" are controls; "usual care plus coaching" is not.
        if re.match(f"(not|non) {CONTROL}", words):
            return CLEAR
        return LIKELY if re.search(ADDITION, words) else -CLEAR
    if re.search(NEGATION, words) or re.fullmatch(NO, words):
        return -CLEAR
    return CLEAR if re.search(TREATED, words) or re.match(YES, words) else 0


def event_sense(text: str) -> int:
    words = plain(text)
    if re.match(YES, words):
        return CLEAR
    if re.match(NO_EVENT, words) or re.fullmatch(NO, words):
        return -CLEAR
    if re.search(f"{NEGATION}|{NO_EVENT}|{UNUSUAL_EVENT}", words):
        return -LIKELY
    if re.match(EVENT, words):
        return CLEAR
    return LIKELY if re.search(f"{EVENT}|{USUAL_EVENT}", words) else 0


def is_no_answer(text: str) -> bool:
    """Whether it says that and nothing else, as "Don't know / refused" and "Missing (not asked)" do."""
    for words in (plain(text), plain(re.split(r"[(:,;]| - ", text)[0])):
        rest, count = re.subn(NO_ANSWER, "", words)
        if count and not re.sub(FILLER, "", rest).strip():
            return True
    return False


def may_be_no_answer(text: str) -> bool:
    return bool(re.search(f"{NO_ANSWER}|{DOUBTFUL_ANSWER}", plain(text)))
