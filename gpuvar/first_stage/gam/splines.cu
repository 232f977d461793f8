// Evaluating splines, with the arithmetic of cpu_kernel.py. The structs mirror tables.py.

using i64 = long long;

#define INLINE __device__ __forceinline__

struct Grid {
    i64 column, first_slot, n_knots;
};

struct Factor {
    i64 grid, first_height, rank;
};

struct Term {
    i64 first_factor, n_factors, row;
};

struct Tables {
    const Grid* grids;
    const double* knots;
    const double* constants;
    const double* main_effects;
    const Factor* factors;
    const double* heights;
    const Term* interactions;
    const Term* terms;
};

// Some functions of one column, at a point that is `share` of the way from one slot to the next.
struct Curves {
    const double* here;
    int rank;
    double share;

    INLINE double operator[](int function) const {
        return here[function] + share * (here[rank + function] - here[function]);
    }
};

INLINE Curves curves_at(
    const Tables& tables, const Grid& grid, const double* heights, int rank, const double* point
) {
    const double x = point[grid.column];
    if (x != x) return {heights + grid.n_knots * rank, rank, 0.0};
    const double* knots = tables.knots + grid.first_slot;
    int slot = 0;
    for (int left = grid.n_knots; left > 1; left -= left / 2)
        if (knots[slot + left / 2] <= x) slot += left / 2;
    // Outside the knots it is negative, zero or NaN.
    const double share = (x - knots[slot]) / (knots[slot + 1] - knots[slot]);
    return {heights + (i64)slot * rank, rank, share > 0 ? share : 0.0};
}

INLINE Curves factor_at(const Tables& tables, i64 number, const double* point) {
    const Factor& factor = tables.factors[number];
    const double* heights = tables.heights + factor.first_height;
    return curves_at(tables, tables.grids[factor.grid], heights, factor.rank, point);
}

INLINE double plus_interaction(
    double value, const Tables& tables, const Term& term, const double* point
) {
    const i64 last = term.first_factor + term.n_factors - 1;
    const bool of_three = term.n_factors == 3;
    const Curves middle = factor_at(tables, last - 1, point);
    const Curves folded = factor_at(tables, last, point);
    const Curves outer = of_three ? factor_at(tables, term.first_factor, point) : middle;
    for (int i = 0; i * middle.rank < folded.rank; ++i) {
        double inner = 0.0;
        for (int j = 0; j < middle.rank; ++j) inner += middle[j] * folded[i * middle.rank + j];
        value += of_three ? outer[i] * inner : inner;
    }
    return value;
}

// Each factor, from the last, multiplies the rows so far. Its first function overwrites them, and
// so goes last.
INLINE void write_term(
    const Tables& tables, const Term& term, const double* point, double* rows, i64 stride
) {
    rows[0] = 1.0;
    int n_rows = 1;
    for (int factor = term.n_factors; factor--;) {
        const Curves curves = factor_at(tables, term.first_factor + factor, point);
        for (int function = curves.rank; function--;) {
            const double height = curves[function];
            for (int row = 0; row < n_rows; ++row)
                rows[(function * n_rows + row) * stride] = height * rows[row * stride];
        }
        n_rows *= curves.rank;
    }
}

// One thread for each point and job. A job is a spline's value or, after those, a term's functions.
extern "C" __global__ void evaluate_splines(
    Tables tables, int n_grids, int n_splines, int n_interactions, int n_terms,
    const double* points, i64 n_points, int n_columns, double* out
) {
    const i64 n_cells = (n_splines + n_terms) * n_points, step = (i64)gridDim.x * blockDim.x;
    for (i64 cell = (i64)blockIdx.x * blockDim.x + threadIdx.x; cell < n_cells; cell += step) {
        const int job = cell / n_points;
        const i64 at = cell - job * n_points;
        const double* point = points + at * n_columns;
        if (job >= n_splines) {
            const Term& term = tables.terms[job - n_splines];
            write_term(tables, term, point, out + term.row * n_points + at, n_points);
            continue;
        }
        double value = tables.constants[job];
        for (const Grid* grid = tables.grids; grid < tables.grids + n_grids; ++grid) {
            const double* effects = tables.main_effects + grid->first_slot * n_splines;
            value += curves_at(tables, *grid, effects, n_splines, point)[job];
        }
        for (int term = 0; term < n_interactions; ++term)
            if (tables.interactions[term].row == job)
                value = plus_interaction(value, tables, tables.interactions[term], point);
        out[cell] = value;
    }
}
