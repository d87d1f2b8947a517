"""Rewrite the kernels so that they record the routes they take, and can be made to miss any one of them.

A *route* is one way through a kernel: either side of an `if`, a `?:`, a minimum or a maximum; the first or a later turn
of a loop; or a value other than 0 and 1, for an integer argument or a place in a model's header. The fault planted in a
route takes the other side, leaves the loop, or reads the value as 1. It is chosen at run time, so one build serves all.
"""

import contextlib
import functools
import re
from typing import NamedTuple

import numpy as np

from gpu_wismc.backends.cuda import sources
from gpu_wismc.support import release

MOST_ROUTES, N_VARIANTS = 1024, 256
KERNELS = list(sources.KERNELS)
SIDES = {"branch": ("holds", "fails"), "turn": ("first turn", "later turn"), "number": ("neither 0 nor 1",)}
RECORDER = """
#include <cstdlib>
#include <fcntl.h>
#include <sys/mman.h>
namespace route {
constexpr long MOST = %d, PER_KERNEL = MOST * %d;
constexpr long VARIANT = DRAWN + 2 * CLOCKED + 4 * WINDOWED + 8 * SHARED_TABLES + 16 * FEW_EDGES + 32 * SIGNED
                         + 64 * (N_LEVELS - 1);
// A row of faults for each kernel, and then a row of the routes taken for each kernel and variant.
char* const file = (char*)mmap(0, %d * (MOST + PER_KERNEL), 3, MAP_SHARED, open(getenv("ROUTES"), O_RDWR), 0);
long n_missed;
inline bool missed(int route) {
    file[%d * MOST + KERNEL_NUMBER * PER_KERNEL + VARIANT * MOST + route] = 1;
    if (!file[KERNEL_NUMBER * MOST + route]) return false;
    if (++n_missed > 200'000'000) host::fail("the kernel does not end");
    return true;
}
inline bool branch(int route, bool holds) { return holds != missed(route + !holds); }
inline bool turn(int route, int& n_turns, bool goes_on) { return goes_on && !missed(route + (n_turns++ > 0)); }
template <class T> T number(int route, T value) { return value != 0 && value != 1 && missed(route) ? 1 : value; }
template <class T> T min(int route, T a, T b) { return a == b || branch(route, a < b) ? a : b; }
template <class T> T max(int route, T a, T b) { return a == b || branch(route, a > b) ? a : b; }
inline float fminf(int route, float a, float b) { return min(route, a, b); }
inline float fmaxf(int route, float a, float b) { return max(route, a, b); }
}
""" % (MOST_ROUTES, N_VARIANTS, len(KERNELS), len(KERNELS))  # noqa: UP031


class Route(NamedTuple):
    file: str
    code: str
    side: str

    def __str__(self):
        return f"{self.file}: {self.code} [{self.side}]"


def _closing(text, opening):
    depth = 0
    for place in range(opening, len(text)):
        depth += {"(": 1, ")": -1}.get(text[place], 0)
        if not depth:
            return place
    raise ValueError(text[opening:])


def _condition_start(text, question_mark):
    depth = 0
    for place in range(question_mark - 1, 0, -1):
        depth += (text[place] in ")]") - (text[place] in "([")
        if depth < 0 or (not depth and re.search(r"([,:;]|[^=!<>]= |return )$", text[place - 6 : place + 1])):
            return place + 1
    raise ValueError(text[:question_mark])


def _places(text):
    """Each place with routes: its kind, its code, and the insertions that record it, whose {} is its first route."""
    for found in re.finditer(r"\b(if|for|while|f?minf?|f?maxf?) ?\(", text):
        word, inside, end = found[1], found.end(), _closing(text, found.end() - 1)
        code = text[found.start() : end + 1]
        if word == "if" or (word == "while" and text[end + 1] == ";"):
            yield "branch", code, [(inside, "route::branch({}, "), (end, ")")]
        elif word in ("for", "while"):
            if word == "for":
                inside, end = text.index(";", inside) + 1, text.rindex(";", inside, end)
            counter = (found.start(), "for (int n_turns = 0, once = 1; once; once = 0) ")
            yield "turn", code, [counter, (inside, "route::turn({}, n_turns, "), (end, ")")]
        else:
            yield "branch", code, [(found.start(), "route::"), (inside, "{}, ")]
    for found in re.finditer(r" \? ", text):
        start = _condition_start(text, found.start())
        yield "branch", f"{text[start : found.start()]} ?", [(start, "route::branch({}, "), (found.start(), ")")]
    for found in re.finditer(r"\bmodel\.\w+_at\b", text):
        yield "number", found[0], [(found.start(), "route::number({}, "), (found.end(), ")")]
    for found in re.finditer(r"^KERNEL (\w+)\(([^)]*)\) \{", text, re.MULTILINE):
        for name in re.findall(r"\b[iu](?:32|64) (\w+)", found[2]):
            yield "number", f"{found[1]}({name})", [(found.end(), f"{name} = route::number({{}}, {name});")]


@functools.cache
def _rewritten():
    """All the routes, and each file's text."""
    routes, texts = [], {}
    for path in sorted(release.KERNELS.glob("*.cu")):
        text = re.sub(r"//.*", "", path.read_text())
        # What the compiler settles is no route.
        searched = re.sub(r"^(#|constexpr ).*", lambda line: " " * len(line[0]), text, flags=re.MULTILINE)
        insertions = []
        for kind, code, own in _places(searched):
            insertions += [(place, words.format(len(routes))) for place, words in own]
            routes += [Route(path.name, " ".join(code.split()), side) for side in SIDES[kind]]
        for place, words in reversed(sorted(insertions, key=lambda insertion: insertion[0])):  # noqa: C413 - for ties
            text = text[:place] + words + text[place:]
        texts[path.name] = text
    assert len(routes) <= MOST_ROUTES
    return routes, texts


def every_route():
    return _rewritten()[0]


def recording_source(code):
    """The emulator's `edit`."""
    kernel = re.search(r"^KERNEL (\w+)", code, re.MULTILINE)[1]
    names = dict.fromkeys(("common.cu", "philox.cu", sources.KERNELS[kernel][0]))
    text = "\n".join(_rewritten()[1][name] for name in names)
    text = re.sub(rf"^KERNEL (?!{kernel}\()", "INLINE void ", text, flags=re.MULTILINE)
    return f"#define KERNEL_NUMBER {KERNELS.index(kernel)}\n{RECORDER}\n{text}"


class Step(NamedTuple):
    """A route that one variant of a kernel took."""

    kernel: str
    variant: int
    route: int

    def __str__(self):
        return f"{self.kernel} (variant {self.variant}), {every_route()[self.route]}"


class Recorder:
    """The file that the kernels share with the test. They find it by the environment's ROUTES."""

    def __init__(self, path):
        rows = np.memmap(path, np.uint8, "w+", shape=(len(KERNELS) * (1 + N_VARIANTS), MOST_ROUTES))
        self.faults, self.taken = rows[: len(KERNELS)], rows[len(KERNELS) :].reshape(len(KERNELS), N_VARIANTS, -1)

    def steps_of(self, work):
        self.taken[...] = 0
        work()
        return {Step(KERNELS[kernel], variant, route) for kernel, variant, route in np.argwhere(self.taken).tolist()}

    @contextlib.contextmanager
    def planted(self, kernel, route):
        self.faults[KERNELS.index(kernel), route] = 1
        try:
            yield
        finally:
            self.faults[...] = 0
