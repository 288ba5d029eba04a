/* Products with a symmetric stiffness matrix stored as its upper diagonals: at most 13 in 3D, and 4 in 2D.
 *
 * Row i is the sum over its neighbours j of w_ij (x_j - x_i). The main diagonal is implied, so rounding the
 * weights to single precision cannot create or destroy mass. A weight is 0 where there is no neighbour.
 *
 * An isotropic K on cubes needs no diagonals. A cube couples each corner to the four that share no edge with it, and to
 * all of them alike. Each cell's one weight then lies at its first node, and w_ij is the sum over the cells of i and j.
 *
 * A state is packed: it holds only some blocks of nodes, one after another. The weights and the input of a product are
 * spread over all of the box's nodes, so that each neighbour lies at a fixed offset, and are padded by the largest.
 */
#include "helpers.h"

#if defined(__SSE__)
#include <xmmintrin.h>
/* The far tail underflows, and some processors take a hundred cycles over a subnormal number. */
#define FLUSH_SUBNORMALS const unsigned mode = _mm_getcsr(); _mm_setcsr(mode | 0x8040)
#define RESTORE_SUBNORMALS _mm_setcsr(mode)
#else
#define FLUSH_SUBNORMALS
#define RESTORE_SUBNORMALS
#endif

/* A group is the rows of a stack that share a load of the weights. Prefetches run so many blocks ahead. */
enum { BLOCK = 8, GROUP = 4, AHEAD = 8, STACK_PIECE = 512 };
typedef float lanes __attribute__((vector_size(4 * BLOCK), aligned(4), may_alias));
#define AT(pointer) (*(lanes *)(pointer))
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, length) _Pragma("omp simd") for (long i = 0; i < length; i++)
#define UNROLLED(i, length) _Pragma("GCC unroll 27") for (int i = 0; i < length; i++)

/* Where a block starts among all nodes, and in a state. */
struct block { int spread, packed; };

struct layout {
    long size, blocks; /* of a state. Only its last block may be short */
    const struct block *block; /* in order, and some more for the prefetches */
    long diagonals;
    const long *offsets; /* rising */
    long pitch; /* from one spread row to the next */
    long line, plane; /* from a node to the next along the slower axes, if the weights are those of cubes; or else 0 */
};

struct job {
    struct layout in;
    long piece, rows;
    const float *w;
    float gain, factor, *x;
    const double *state, *guess, *mass;
    double *y;
    const float *stack, *scale, *base;
    float *z;
    int packs;
};

static long lesser(long a, long b) { return a < b ? a : b; }

/* Call `work` for a block, with a length that is a constant for all but the last. */
#define ON_BLOCK(work, j, b, ...)                                                                                      \
    (j.in.size - b.packed >= BLOCK ? work(j, b, BLOCK, __VA_ARGS__) : work(j, b, j.in.size - b.packed, __VA_ARGS__))

#define BEGIN_PIECE                                                                                                    \
    const struct job j = *(const struct job *)opaque;                                                                  \
    const struct block *first = j.in.block + piece * j.piece;                                                          \
    const struct block *stop = j.in.block + lesser((piece + 1) * j.piece, j.in.blocks)

INLINE void spread_block(const struct job j, struct block b, const long length, long row)
{
    float *x = j.x + row * j.in.pitch + b.spread;
    if (j.stack) {
        EACH(i, length) x[i] = j.stack[row * j.in.size + b.packed + i];
    } else if (j.guess) {
        EACH(i, length) x[i] = j.state[b.packed + i] - j.guess[b.packed + i];
    } else {
        EACH(i, length) x[i] = j.state[b.packed + i];
    }
}

static void spread_piece(const void *opaque, long piece)
{
    BEGIN_PIECE;
    FLUSH_SUBNORMALS;
    for (long row = 0; row < j.rows; row++)
        for (const struct block *b = first; b < stop; b++) ON_BLOCK(spread_block, j, (*b), row);
    RESTORE_SUBNORMALS;
}

/* The rows of one block on cubes, for so many spread vectors. A single one takes differences, which conserve mass. */
INLINE void sum_on_cubes(const struct job j, long at, const float *x, const int rows, lanes *sums)
{
    const lanes zero = -(lanes){0}; /* The compiler drops the addition of a negative zero. */
    lanes cubes[8], here = {0}, diagonal = zero, halves[GROUP][2];
    if (rows == 1) here = AT(x + at);
    UNROLLED(c, 8) cubes[c] = AT(j.w + at - (c >> 2) * j.in.plane - (c >> 1 & 1) * j.in.line - (c & 1));
    UNROLLED(r, rows) halves[r][0] = halves[r][1] = zero;
    UNROLLED(n, 27) {
        const int across = n / 9 - 1, down = n / 3 % 3 - 1, along = n % 3 - 1;
        if (!across + !down + !along > 1) continue;
        lanes weight = zero;
        UNROLLED(c, 8)
            if (across != 2 * (c >> 2) - 1 && down != (c & 2) - 1 && along != 2 * (c & 1) - 1) weight += cubes[c];
        const float *next = x + at + across * j.in.plane + down * j.in.line + along;
        UNROLLED(r, rows) halves[r][n % 2] += weight * (AT(next + r * j.in.pitch) - here);
    }
    UNROLLED(r, rows) sums[r] = halves[r][0] + halves[r][1];
    if (rows == 1) return;
    UNROLLED(c, 8) diagonal += cubes[c];
    UNROLLED(r, rows) sums[r] -= 4 * diagonal * AT(x + at + r * j.in.pitch);
}

/* The rows of two blocks. There are more streams than the hardware follows by itself. Their prefetches go one at a time
 * between the sums: in bursts they fill the miss buffers, and memory and arithmetic then wait for each other. */
INLINE void sum_pair(const struct job j, const struct block *b, const float *x, lanes sums[2])
{
    const long at[2] = {b[0].spread, b[1].spread}, ahead = b[AHEAD].spread;
    if (j.in.plane) {
        __builtin_prefetch(j.w + ahead);
        for (int n = 0; n < 2; n++) sum_on_cubes(j, at[n], x, 1, sums + n);
        return;
    }
    const lanes here[2] = {AT(x + at[0]), AT(x + at[1])};
    const float *w = j.w;
    sums[0] = sums[1] = (lanes){0};
    for (long d = 0; d < j.in.diagonals; d++, w += j.in.pitch) {
        const long step = j.in.offsets[d];
        __builtin_prefetch(w + ahead);
        for (int n = 0; n < 2; n++)
            sums[n] += AT(w + at[n]) * (AT(x + at[n] + step) - here[n]) +
                       AT(w + at[n] - step) * (AT(x + at[n] - step) - here[n]);
    }
}

INLINE void finish_product(const struct job j, struct block b, const long length, lanes sum)
{
    double *y = j.y + b.packed;
    sum *= j.gain;
    if (j.guess) {
        EACH(i, length) y[i] = sum[i] - j.mass[b.packed + i] * j.guess[b.packed + i];
    } else if (j.mass) {
        EACH(i, length) y[i] = sum[i] + j.mass[b.packed + i] * j.state[b.packed + i];
    } else {
        EACH(i, length) y[i] = sum[i];
    }
}

/* Each block of the input is spread a little before it is first needed, and so comes from memory once.
 * Two threads may both spread the rim of a piece, to the same values. */
static void product_piece(const void *opaque, long piece)
{
    BEGIN_PIECE;
    FLUSH_SUBNORMALS;
    const long reach = j.in.offsets[j.in.diagonals - 1] + BLOCK;
    const struct block *next = first, *end = j.in.block + j.in.blocks;
    while (next > j.in.block && next[-1].spread + reach > first->spread) next--;
    for (const struct block *b = first; b < stop; b += 2) {
        for (; next < end && next->spread < b[b + 1 < stop].spread + reach + 2 * AHEAD * BLOCK; next++) {
            __builtin_prefetch(j.state + next[AHEAD].packed);
            __builtin_prefetch(j.x + next[AHEAD].spread, 1);
            ON_BLOCK(spread_block, j, (*next), 0);
        }
        lanes sums[2];
        sum_pair(j, b, j.x, sums);
        for (int n = 0; n < 2 && b + n < stop; n++) {
            __builtin_prefetch(j.y + b[n + AHEAD].packed, 1);
            if (j.mass) __builtin_prefetch(j.mass + b[n + AHEAD].packed);
            ON_BLOCK(finish_product, j, b[n], sums[n]);
        }
    }
    RESTORE_SUBNORMALS;
}

INLINE void finish_horner(const struct job j, struct block b, const long length, long row, lanes sum)
{
    const long spread = row * j.in.pitch + b.spread, packed = row * j.in.size + b.packed;
    const lanes base = j.factor * AT(j.base + spread);
    float *z = j.z + (j.packs ? packed : spread);
    sum *= j.gain;
    if (j.stack) {
        EACH(i, length) z[i] = j.scale[b.packed + i] * (sum[i] + j.stack[packed + i]) + base[i];
    } else {
        EACH(i, length) z[i] = j.scale[b.packed + i] * sum[i] + base[i];
    }
}

/* The rows of one block for a group of vectors. Only Hessians come this way, so the main diagonal may be summed apart. */
INLINE void sum_group(const struct job j, long at, const float *x, lanes sums[GROUP])
{
    if (j.in.plane) return sum_on_cubes(j, at, x, GROUP, sums);
    const float *w = j.w + at;
    lanes halves[GROUP][2] = {{{0}}}, diagonal = {0};
    for (long d = 0; d < j.in.diagonals; d++, w += j.in.pitch) {
        const long step = j.in.offsets[d];
        const lanes up = AT(w), down = AT(w - step);
        diagonal += up + down;
        for (int r = 0; r < GROUP; r++) {
            halves[r][0] += up * AT(x + at + r * j.in.pitch + step);
            halves[r][1] += down * AT(x + at + r * j.in.pitch - step);
        }
    }
    for (int r = 0; r < GROUP; r++) sums[r] = halves[r][0] + halves[r][1] - diagonal * AT(x + at + r * j.in.pitch);
}

static void horner_piece(const void *opaque, long piece)
{
    BEGIN_PIECE;
    FLUSH_SUBNORMALS;
    long row = 0;
    for (; row + GROUP <= j.rows; row += GROUP)
        for (const struct block *b = first; b < stop; b++) {
            lanes sums[GROUP];
            sum_group(j, b->spread, j.x + row * j.in.pitch, sums);
            for (int r = 0; r < GROUP; r++) ON_BLOCK(finish_horner, j, (*b), row + r, sums[r]);
        }
    for (; row < j.rows; row++)
        for (const struct block *b = first; b < stop; b += 2) {
            lanes sums[2];
            sum_pair(j, b, j.x + row * j.in.pitch, sums);
            for (int n = 0; n < 2 && b + n < stop; n++) ON_BLOCK(finish_horner, j, b[n], row, sums[n]);
        }
    RESTORE_SUBNORMALS;
}

/* One vector wants long pieces, to reuse the previous plane. A stack wants those whose weights stay in the cache. */
static void run(void (*work)(const void *, long), struct job job, int threads)
{
    job.piece = job.rows > GROUP ? STACK_PIECE : job.in.blocks / (threads > 1 ? 2 * threads : 1) + 1;
    share(work, &job, (job.in.blocks + job.piece - 1) / job.piece, threads);
}

/* Spread into `x` the `rows` of a single-precision `stack`, or else a `state` less any `guess`. */
void stencil_spread(const struct layout *in, int threads, float *x, long rows, const float *stack, const double *state,
                    const double *guess)
{
    run(spread_piece, (struct job){*in, .rows = rows, .x = x, .stack = stack, .state = state, .guess = guess}, threads);
}

/* y = gain S x, where x is the `state` less any `guess`, which this spreads. With the `mass`, that times the state is
 * added; or with a guess, that times the guess is taken. */
void stencil_product(const struct layout *in, int threads, float *x, const float *w, float gain, const double *state,
                     const double *guess, const double *mass, double *y)
{
    struct job job = {*in, .rows = 1, .w = w, .gain = gain, .x = x, .state = state, .guess = guess, .mass = mass, .y = y};
    run(product_piece, job, threads);
}

/* z = scale (gain S x + source) + factor base, for each row. `x` and `base` are spread, and so is z unless it `packs`. */
void stencil_horner(const struct layout *in, int threads, float *x, const float *w, float gain, long rows,
                    const float *source, const float *scale, float factor, const float *base, float *z, int packs)
{
    struct job job = {*in, .rows = rows, .w = w, .gain = gain, .factor = factor, .x = x, .stack = source,
                      .scale = scale, .base = base, .z = z, .packs = packs};
    run(horner_piece, job, threads);
}
