"""Any text as LaTeX, in which it can only ever be words."""

import re
import unicodedata

SPECIAL = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{"[": "{[}", "]": "{]}", "*": "{*}", '"': r"\textquotedblright{}"},
}
IN_MATHEMATICS = {
    unicodedata.lookup(name): command
    for name, command in {
        **{"MINUS SIGN": "-", "MINUS-OR-PLUS SIGN": r"\mp", "DOT OPERATOR": r"\cdot"},
        **{"LESS-THAN OR EQUAL TO": r"\leq", "GREATER-THAN OR EQUAL TO": r"\geq"},
        **{"LESS-THAN OR SLANTED EQUAL TO": r"\leq", "GREATER-THAN OR SLANTED EQUAL TO": r"\geq"},
        **{"NOT EQUAL TO": r"\neq", "ALMOST EQUAL TO": r"\approx", "TILDE OPERATOR": r"\sim"},
        **{"INFINITY": r"\infty", "SQUARE ROOT": r"\surd", "INCREMENT": r"\Delta"},
        **{"PRIME": "'", "DOUBLE PRIME": "''", "MICRO SIGN": r"\mu", "ELEMENT OF": r"\in"},
        **{"GREEK SMALL LETTER FINAL SIGMA": r"\varsigma", "GREEK SMALL LETTER OMICRON": "o"},
    }.items()
}
LIKE_LATIN = {  # the Greek capitals that have no command
    **{"ALPHA": "A", "BETA": "B", "EPSILON": "E", "ZETA": "Z", "ETA": "H", "IOTA": "I"},
    **{"KAPPA": "K", "MU": "M", "NU": "N", "OMICRON": "O", "RHO": "P", "TAU": "T", "CHI": "X"},
}
# The default font encoding lacks these, and T1 has them.
IN_T1 = {
    **{"\N{COMBINING OGONEK}": "k", "\xde": "TH", "\xfe": "th", "\xd0": "DH", "\xf0": "dh"},
    **{"\u0110": "DJ", "\u0111": "dj", "\u014a": "NG", "\u014b": "ng"},
    **{"\xab": "guillemotleft", "\xbb": "guillemotright"},
    **{"\u2039": "guilsinglleft", "\u203a": "guilsinglright"},
    **{"\u201a": "quotesinglbase", "\u201e": "quotedblbase"},
}
ALWAYS_KNOWN = re.compile("[\xa1-\xff\u2013\u2014\u2018\u2019\u201c\u201d]")
# A letter is printed if the document can print it, and otherwise its code is.
ANY_LETTER = r"\gformulaletter"
DEFINING_ANY_LETTER = [
    "% If letters show as codes such as U+6CBB, use XeLaTeX or LuaLaTeX with a font that has them.",
    rf"\providecommand{{{ANY_LETTER}}}[2]{{\ifdefined\Umathchar#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else(U+#2)\fi\fi}",
]


def escaped(text: str) -> str:
    return "".join(map(_escaped_letter, unicodedata.normalize("NFC", " ".join(text.split()))))


def _escaped_letter(letter: str) -> str:
    """Write one letter so that pdflatex can set it."""
    if not letter.isprintable():
        return ""
    if letter.isascii():
        return SPECIAL.get(letter, letter)
    if letter in IN_MATHEMATICS:
        return f"${IN_MATHEMATICS[letter]}$"
    if command := _in_t1(letter):
        return rf"{{\fontencoding{{T1}}\selectfont{command}}}"
    if command := _greek(letter):
        return command
    form, plain = unicodedata.decomposition(letter), unicodedata.normalize("NFKC", letter)
    if form.startswith(("<sub>", "<super>")):
        return rf"\text{form[1 : form.index('>')]}script{{{escaped(plain)}}}"
    if ALWAYS_KNOWN.fullmatch(letter):
        return letter
    if plain != letter:  # such as a ligature, or one sign for degrees Celsius
        return escaped(plain)
    return rf"\protect{ANY_LETTER}{{{letter}}}{{{ord(letter):04X}}}"


def _in_t1(letter: str) -> str:
    """Give the command for a letter that only the T1 encoding has, or "" for any other."""
    base, *accents = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and len(accents) == 1 and accents[0] in IN_T1:
        return rf"\{IN_T1[accents[0]]}{{{base}}}"
    return rf"\{IN_T1[letter]}" if letter in IN_T1 and not unicodedata.combining(letter) else ""


def _greek(letter: str) -> str:
    """Give the command for a Greek letter, or "" for any other."""
    named = re.fullmatch(r"GREEK (?:SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    if not (named and "\N{GREEK CAPITAL LETTER ALPHA}" <= letter <= "\N{GREEK SMALL LETTER OMEGA}"):
        return ""
    name = named[1].replace("LAMDA", "LAMBDA")  # as Unicode spells it
    if letter.islower():
        return f"$\\{name.lower()}$"
    return LIKE_LATIN.get(name, f"$\\{name.capitalize()}$")
