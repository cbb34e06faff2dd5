"""What the words of a value label say: an arm, an event, or that there is no answer.

A label's sense is above 0 if it describes what 1 usually stands for, below 0 for the opposite, and 0 if unknown.
It is CLEAR if the label says nothing else, and LIKELY if it only holds such a word.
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
    pre_?(?:intervention|implementation|treatment) pre_?roll_?out pre before prior_to baseline off"""
)
TREATED = _any_of(
    r"""interven\w+ interv int treat(?:ed|ments?)? trt tx experimental exposed exposure active verum vaccinated
    implement\w+ program\w* post post(?:intervention|implementation|treatment) after behandl\w+ trait(?:e|ement)
    trata(?:do|miento|mento) roll(?:ed)?_?out"""
)
# These name an arm only before a word such as "treatment": people too are old, and smokers current.
OLD = _any_of("current existing traditional old former previous prior established normal regular legacy historical")
NEW = _any_of("new novel innovative investigational")
CARE = _any_of("treatments? care practice therapy drug method procedure protocol regimen approach system pathway")
ARM_FILLER = _any_of(
    r"""groups? groupe grupo gruppe arms? conditions? periods? phase clusters? sites? wards? study list attention
    of as the to in de business only alone yet received? receiving [a-d] \d+"""
)
ALONE = _any_of("only alone")
ADDITION = _any_of("plus add_on added")
# In "vector control" and "surgical treatment", these words name no arm.
INCIDENTAL = r"(?<=\w )controls?\b(?! (?:group|arm))|\bcontrols? of\b|\btreatments?\b(?! (?:group|arm))"
EVENT = _any_of("events? present positive pos cases? occurred")
NO_EVENT = _any_of("no none absent negative neg censored event_?free non_?(?:event|case)s?")
EVENT_FILLER = rf"(?: (?:{EVENT}|result|test|outcome|observed))*"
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
    if sense := _plain_arm_sense(words):
        return sense
    # What follows only describes the arm, as in "Intervention (no co-payment)", but "Treatment: leaflet" is a heading.
    head = plain(re.split(r"[(:,]| - ", text)[0])
    is_heading = re.fullmatch(CARE, head) and not re.match(r"[^:,-]*\(", text)
    sense = 0 if is_heading else _plain_arm_sense(head)
    if sense > 0 or (sense < 0 and not re.search(ADDITION, words)):
        return sense
    words = re.sub(INCIDENTAL, "", words)
    if re.search(ADDITION, words):
        return LIKELY
    if re.search(f"{CONTROL}|{OLD}|{NEGATION}|{ALONE}", words):
        return 0 if re.search(NEW, words) else -LIKELY
    return LIKELY if re.search(f"{TREATED}|{NEW}|^{YES}", words) else 0


def _plain_arm_sense(words: str) -> int:
    """0 unless every word is one with which arms are usually named."""
    if re.fullmatch(f"{YES}|{NO}", words):
        return CLEAR if re.fullmatch(YES, words) else -CLEAR
    if re.sub("|".join((CONTROL, TREATED, NEGATION, OLD, NEW, CARE, ARM_FILLER)), "", words).strip():
        return 0
    if re.match(f"(not|non) {CONTROL}", words):
        return CLEAR
    # "Treatment as usual" and "active control" are controls; "new standard of care" may be either.
    if re.search(f"{CONTROL}|{NEGATION}|{OLD} {CARE}", words):
        return 0 if re.search(rf"{NEW}|\b(post|after)\b", words) else -CLEAR
    if re.search(f"{OLD}|{ALONE}|^{CARE} {CARE}", words):
        return 0
    return CLEAR if re.search(f"{TREATED}|{NEW} {CARE}", words) else 0


def arm_senses(first: str, second: str) -> tuple[int, int]:
    """Of two labels, which may explain each other: "Screening" and "No screening", or "Nets" and "Nets + spray"."""
    senses = arm_sense(first), arm_sense(second)
    for sign, (more, less) in ((1, (plain(first), plain(second))), (-1, (plain(second), plain(first)))):
        base = re.escape(re.sub(ALONE, "", less).strip())
        is_added = base and re.match(f"{base} {ADDITION}", more)
        is_negated = more and re.fullmatch(f"{NEGATION} {re.escape(more)}", less)
        if (is_added or is_negated) and 0 in senses:
            return sign * LIKELY, -sign * LIKELY
    return senses


def shows(higher: int, lower: int) -> bool:
    """Whether two senses plainly put the first above the second: both agree, or one is clear and the other silent."""
    return higher >= 0 >= lower and higher - lower >= CLEAR


def event_sense(text: str) -> int:
    words = plain(text)
    if re.match(YES, words):
        return CLEAR
    # "Negative" says that there is no event, but "negative mood" may be one.
    if re.match(rf"(no|none)\b|{NO_EVENT}{EVENT_FILLER}$", words) or re.fullmatch(NO, words):
        return -CLEAR
    if re.search(f"{NEGATION}|{NO_EVENT}|{UNUSUAL_EVENT}", words):
        return -LIKELY
    if re.fullmatch(EVENT + EVENT_FILLER, words):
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
