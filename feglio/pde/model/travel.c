/* Fast marching for an anisotropic eikonal equation, with K split into steps to the neighbours:
 *
 *     sum over directions d of  weight[x][d] * max(0, t(x) - t(x + offset[d]), t(x) - t(x - offset[d]))^2  =  1
 *
 * Cells wait in buckets of time, and a whole bucket is finished at once (Yatziv, Bartesaghi and Sapiro, 2006). The cells
 * of a bucket do not see each other, so the processor can work on many at a time, and their order does not matter.
 */
#include <math.h>
#include <stdlib.h>

enum { BATCH = 256, CLOSED = 1 << 15 };

struct march {
    long cells, directions;
    const long *offset;
    /* A cell has `components` weights: one for each direction, or one for all. Each direction has its `scale` too.
     * The grid is padded by cells whose weights are all 0, which are never reached. */
    long components;
    const float *weight, *scale;
    float bucket_width, limit;
    float *time;       /* It is finite where it is given, and infinite elsewhere. */
    signed char *side; /* A cell whose side is 0 takes that of its earliest neighbour. */
};

struct list { int *cell; long size, room; };

struct front {
    float *finished;      /* This is each cell's time once it is final, and infinity until then. */
    unsigned short *open; /* Bit d is set if a cell can be reached along direction d, unless it is CLOSED. */
    struct list *buckets, neighbours;
    long waiting;
};

static int make_room(struct list *list, long more)
{
    if (list->size + more <= list->room) return 1;
    int *larger = realloc(list->cell, (list->room = 2 * (list->size + more) + 62) * sizeof(int));
    if (larger) list->cell = larger;
    return larger != 0;
}

static inline float weight_of(const struct march *m, long cell, long d)
{
    return m->weight[cell * m->components + (m->components > 1) * d] * m->scale[d];
}

/* Put a cell in the bucket of its time, or in that of `now` if that is later. */
static inline int file(const struct march *m, struct front *front, int cell, long now)
{
    if (!(m->time[cell] < m->limit)) return 1;
    const long own = m->time[cell] / m->bucket_width;
    struct list *bucket = front->buckets + (own > now ? own : now);
    if (!make_room(bucket, 1)) return 0;
    bucket->cell[bucket->size++] = cell;
    front->waiting++;
    return 1;
}

static void take_side(const struct march *m, const struct front *front, long cell)
{
    float earliest = INFINITY;
    for (long n = 0; n < 2 * m->directions; n++) {
        const long next = cell + (n % 2 ? m->offset[n / 2] : -m->offset[n / 2]);
        if (front->open[cell] >> n / 2 & 1 && front->finished[next] < earliest && m->side[next])
            earliest = front->finished[next], m->side[cell] = m->side[next];
    }
}

/* Finish the cells of a bucket, and list their open neighbours, each once. Sums take the place of branches, which the
 * processor could not predict. */
static int finish(const struct march *m, struct front *front, struct list bucket)
{
    unsigned short *open = front->open;
    long count = 0, found = 0;
    for (long n = 0; n < bucket.size; n++) {
        const int cell = bucket.cell[count] = bucket.cell[n];
        count += front->finished[cell] == INFINITY; /* A cell is filed anew each time that its time falls. */
        front->finished[cell] = m->time[cell], open[cell] |= CLOSED;
    }
    front->neighbours.size = 0;
    if (!make_room(&front->neighbours, 2 * m->directions * count + 1)) return 0;
    for (long n = 0; n < count; n++)
        if (!m->side[bucket.cell[n]]) take_side(m, front, bucket.cell[n]);
    for (long d = 0; d < m->directions; d++)
        for (long n = 0; n < count; n++)
            for (int way = -1; way < 2; way += 2) {
                const int next = front->neighbours.cell[found] = bucket.cell[n] + way * m->offset[d];
                const int is_new = (open[next] & (CLOSED | 1 << d)) == 1 << d;
                found += is_new, open[next] |= is_new * CLOSED;
            }
    front->neighbours.size = found;
    return 1;
}

/* Solve the equations of a batch of cells from their finished neighbours, and file those whose times fall. */
static int update(const struct march *m, struct front *front, const int *cell, long count, long now)
{
    const float start = now * m->bucket_width;
    float a[BATCH] = {0}, b[BATCH] = {0}, c[BATCH] = {0}, one[BATCH], other[BATCH], weight[BATCH];
    for (long d = 0; d < m->directions; d++) {
        const float *up = front->finished + m->offset[d], *down = front->finished - m->offset[d];
        for (long n = 0; n < count; n++) one[n] = up[cell[n]], other[n] = down[cell[n]], weight[n] = weight_of(m, cell[n], d);
#pragma omp simd
        for (long n = 0; n < count; n++) {
            const float earlier = (one[n] < other[n] ? one[n] : other[n]) - start;
            const float used = earlier < INFINITY ? weight[n] : 0, gap = earlier < INFINITY ? earlier : 0;
            a[n] += used, b[n] += used * gap, c[n] += used * gap * gap;
        }
    }
#pragma omp simd
    for (long n = 0; n < count; n++) {
        const float square = b[n] * b[n] - a[n] * (c[n] - 1);
        a[n] = start + (b[n] + sqrtf(square > 0 ? square : 0)) / a[n];
    }
    for (long n = 0; n < count; n++) {
        front->open[cell[n]] &= ~CLOSED;
        if (a[n] < m->time[cell[n]]) {
            m->time[cell[n]] = a[n];
            if (!file(m, front, cell[n], now)) return 0;
        }
    }
    return 1;
}

/* Returns 0 if memory ran out. Times from `limit` on are left unfinished. */
int march(const struct march *given)
{
    const struct march own = *given, *m = &own;
    const long buckets = (long)(m->limit / m->bucket_width) + 1;
    struct front front = {malloc(m->cells * sizeof(float)), calloc(m->cells, sizeof(short)), calloc(buckets, sizeof(struct list))};
    int sound = front.finished && front.open && front.buckets;
    for (long cell = 0; sound && cell < m->cells; cell++) {
        front.finished[cell] = INFINITY;
        if (m->time[cell] < INFINITY)
            sound = file(m, &front, cell, 0);
        else if (m->components == 1)
            front.open[cell] = (m->weight[cell] > 0) * (CLOSED - 1);
        else
            for (long d = 0; d < m->directions; d++) front.open[cell] |= (m->weight[cell * m->components + d] > 0) << d;
    }
    for (long now = 0; front.waiting; now += !front.buckets[now].size) {
        const struct list bucket = front.buckets[now];
        front.buckets[now] = (struct list){0}, front.waiting -= bucket.size;
        sound = sound && finish(m, &front, bucket);
        free(bucket.cell);
        for (long first = 0, all = front.neighbours.size; sound && first < all; first += BATCH)
            sound = update(m, &front, front.neighbours.cell + first, all - first < BATCH ? all - first : BATCH, now);
    }
    free(front.finished), free(front.open), free(front.buckets), free(front.neighbours.cell);
    return sound;
}
