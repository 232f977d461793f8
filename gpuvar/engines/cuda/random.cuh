// The integers of sampling/generator.py, and each node's draw of columns.

INLINE u64 derive(u64 key, u64 counter) {
    u64 z = key + (counter + 1) * 0x9E3779B97F4A7C15ull;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
    return z ^ (z >> 31);
}

INLINE u32 below(u64 bits, u32 bound) { return __umulhi((u32)(bits >> 32), bound); }

INLINE u32 feistel_round(u32 target, u32 source, u64 round_key, u32 radix) {
    u32 z = (source ^ (u32)round_key) * 0x7FEB352Du;
    z = (z ^ (z >> 15)) * 0x846CA68Bu;
    const u32 moved = target + __umulhi(z, radix);
    return moved < radix ? moved : moved - radix;
}

// A Fisher-Yates shuffle of the columns, dealt by one thread and read by those that share its
// node. A card is stored XOR its place, so zeroed memory is a deck in order.
struct Deck {
    int* cards;
    int spacing, n_columns;

    INLINE int column(int draw) const { return cards[draw * spacing] ^ draw; }

    INLINE void deal(u64 key, int start, int stop) const {
        for (int draw = start; draw < stop; ++draw) {
            const int place = pick(key, draw), drawn = column(place), displaced = column(draw);
            cards[place * spacing] = displaced ^ place;
            cards[draw * spacing] = drawn ^ draw;
        }
    }
    INLINE void restore(u64 key, int dealt) const {
        for (int draw = 0; draw < dealt; ++draw)
            cards[draw * spacing] = cards[pick(key, draw) * spacing] = 0;
    }
    INLINE int pick(u64 key, int draw) const {
        return draw + below(derive(key, FIRST_DRAW + draw), n_columns - draw);
    }
};
