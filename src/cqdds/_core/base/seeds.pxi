"""The output of `numpy.random.PCG64(seed).random_raw`, computed without NumPy.

Constructing NumPy's objects takes as long as a hundred cheap evaluations. Two algorithms
by O'Neill are involved, and NumPy guarantees that neither will change:

1. The seed_seq hash (`SeedSequence`) expands the seed to 256 bits, which give the
   generator's initial state and its odd increment.
2. PCG XSL-RR 128/64 advances by state = a * state + increment (mod 2^128). Its output
   is the exclusive or of the state's halves, rotated right by the state's top six bits.

The hexadecimal constants are those that define the two algorithms.
"""

from libc.stdint cimport uint32_t, uint64_t


cdef struct UInt128:
    uint64_t high, low


def fill_words(uint64_t[:, ::1] words, uint64_t seed_high, uint64_t seed_low) -> None:
    """Fill `words` with the generator's output for the seed 2^64 seed_high + seed_low."""
    cdef uint64_t[4] start
    cdef uint64_t word, rotation
    cdef Py_ssize_t i, j
    hash_seed(UInt128(seed_high, seed_low), start)
    cdef UInt128 increment = UInt128(start[2] << 1 | start[3] >> 63, start[3] << 1 | 1)
    cdef UInt128 initial = UInt128(start[0], start[1])
    cdef UInt128 state = stepped(added(increment, initial), increment)
    for i in range(words.shape[0]):
        for j in range(words.shape[1]):
            state = stepped(state, increment)
            word = state.high ^ state.low
            rotation = state.high >> 58
            words[i, j] = word >> rotation | word << (64 - rotation & 63)


cdef void hash_seed(UInt128 seed, uint64_t* words) noexcept:
    """Write four words, each bit of which depends on the whole seed."""
    cdef uint32_t[4] pool
    cdef uint32_t key = 0x43B0D7E5U, mixed
    cdef uint64_t half
    cdef int i, j
    for i in range(4):
        half = seed.low if i < 2 else seed.high
        pool[i] = hashed(<uint32_t>(half >> 32 * (i & 1)), &key, 0x931E8875U)
    for i in range(4):
        for j in range(4):
            if i != j:
                mixed = hashed(pool[i], &key, 0x931E8875U)
                mixed = 0xCA01F9DDU * pool[j] - 0x4973F715U * mixed
                pool[j] = mixed ^ mixed >> 16
    key = 0x8B51F9DDU
    for i in range(4):
        words[i] = hashed(pool[2 * i & 3], &key, 0x58F38DEDU)
        words[i] |= <uint64_t>hashed(pool[2 * i + 1 & 3], &key, 0x58F38DEDU) << 32


cdef inline uint32_t hashed(uint32_t value, uint32_t* key, uint32_t factor) noexcept:
    """Hash one 32-bit value, and advance the hash's key."""
    value ^= key[0]
    key[0] *= factor
    value *= key[0]
    return value ^ value >> 16


cdef inline UInt128 added(UInt128 a, UInt128 b) noexcept:
    cdef uint64_t carry = a.low + b.low < a.low
    return UInt128(a.high + b.high + carry, a.low + b.low)


cdef inline UInt128 stepped(UInt128 state, UInt128 increment) noexcept:
    """Return the next state of the linear congruential generator."""
    cdef UInt128 factor = UInt128(0x2360ED051FC65DA4ULL, 0x4385DF649FCCF645ULL)
    cdef uint64_t high = state.high * factor.low + state.low * factor.high
    high += high_product(state.low, factor.low)
    return added(UInt128(high, state.low * factor.low), increment)


cdef inline uint64_t high_product(uint64_t a, uint64_t b) noexcept:
    """The upper 64 bits of a times b."""
    cdef uint64_t a0 = <uint32_t>a, a1 = a >> 32, b0 = <uint32_t>b, b1 = b >> 32
    cdef uint64_t middle = a1 * b0 + (a0 * b0 >> 32)
    return a1 * b1 + (middle >> 32) + (a0 * b1 + <uint32_t>middle >> 32)
