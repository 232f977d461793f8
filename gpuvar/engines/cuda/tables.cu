// Bin codes and index tensors. One thread a cell.

extern "C" __global__ void encode(Table table, const double* features, i64 n_rows, u8* codes) {
    for (i64 cell = grid_thread(); cell < n_rows * table.n_columns; cell += grid_threads()) {
        const int column = cell % table.n_columns;
        const double* upper = table.upper + column * MOST_BINS;
        const double x = features[cell];
        int code = 0;
        for (int step = MOST_BINS / 2; step; step /= 2)
            if (upper[code + step - 1] < x) code += step;
        if (x != x) code = table.columns[column].missing_code;
        codes[cell / table.n_columns * table.stride + column] = code;
    }
}

// The first `count` items of each key's permutation of range(size).
extern "C" __global__ void shuffle(
    const u64* keys, i64 n_keys, int count, int size, int height, int width, int rounds, int* out
) {
    for (i64 cell = grid_thread(); cell < n_keys * count; cell += grid_threads()) {
        const u64 key = keys[cell / count];
        const u32 position = cell % count;
        u32 high = position / width, low = position % width;
        do {
            for (int step = 0; step < rounds; ++step) {
                if (step % 2) low = feistel_round(low, high, derive(key, step), width);
                else high = feistel_round(high, low, derive(key, step), height);
            }
        } while (high * width + low >= (u32)size);
        out[cell] = high * width + low;
    }
}
