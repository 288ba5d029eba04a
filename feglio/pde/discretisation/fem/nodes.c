/* The mean of each cell's corners, and its transpose, between a packed state and the cells of a box.
 *
 * Both go through the box a plane at a time. They sum over the four corners of each face in the plane, and then over the
 * two faces of each cell. A slice has one line a plane, and a step of 0 to the next line, so each corner counts twice.
 */
#include <stdlib.h>
#include <string.h>

enum { BLOCK = 8 };

struct nodes {
    long blocks;        /* of a state. The last ends with the rank's nodes, and may so be short */
    const long *start;  /* the first node of each block, among all of the rank's nodes */
    long planes, plane; /* how many planes of nodes the rank has, and how many nodes a plane has */
    long layers;        /* of cells. The last rank has one fewer than planes */
    long lines, length; /* of cells in a layer, and the cells in a line */
    long line;          /* from a node to the next line's */
};

/* Call `copy` for each block that reaches into plane p, with its places there and in the state, and its length.
 * The count `b` goes on from plane to plane. */
#define EACH_BLOCK(copy)                                                                                               \
    for (b -= b > 0; b < n.blocks && n.start[b] < (p + 1) * n.plane; b++) {                                            \
        const long at = n.start[b] - p * n.plane, packed = BLOCK * b;                                                  \
        const long from = at < 0 ? -at : 0, to = n.plane - at < BLOCK ? n.plane - at : BLOCK;                          \
        if (from == 0 && to == BLOCK)                                                                                  \
            for (long i = 0; i < BLOCK; i++) copy;                                                                     \
        else                                                                                                           \
            for (long i = from; i < to; i++) copy;                                                                     \
    }

/* `above` is the next rank's first plane of nodes, and `below` the previous rank's last layer of cells. Each function
 * returns 0 if memory ran out. */
#define IN_PRECISION(real, to_cells, from_cells)                                                                       \
    int to_cells(const struct nodes *given, const real *restrict state, const real *above, real *restrict cells)       \
    {                                                                                                                  \
        const struct nodes n = *given;                                                                                 \
        const long layer = n.lines * n.length;                                                                         \
        real *restrict values = malloc(n.plane * sizeof(real)), *restrict faces = malloc(layer * sizeof(real));        \
        const int sound = values && faces;                                                                             \
        for (long p = 0, b = 0; sound && p <= n.layers; p++) {                                                         \
            p < n.planes ? memset(values, 0, n.plane * sizeof(real)) : memcpy(values, above, n.plane * sizeof(real));  \
            if (p < n.planes) EACH_BLOCK(values[at + i] = state[packed + i]);                                          \
            for (long j = 0; j < n.lines; j++) {                                                                       \
                const real *near = values + j * n.line, *far = near + n.line;                                          \
                for (long i = 0, k = j * n.length; i < n.length; i++, k++) {                                           \
                    const real face = (near[i] + near[i + 1]) + (far[i] + far[i + 1]);                                 \
                    if (p) cells[(p - 1) * layer + k] = (faces[k] + face) / 8;                                         \
                    faces[k] = face;                                                                                   \
                }                                                                                                      \
            }                                                                                                          \
        }                                                                                                              \
        free(values), free(faces);                                                                                     \
        return sound;                                                                                                  \
    }                                                                                                                  \
                                                                                                                       \
    int from_cells(const struct nodes *given, const real *restrict cells, const real *below, real *restrict state)     \
    {                                                                                                                  \
        const struct nodes n = *given;                                                                                 \
        const long layer = n.lines * n.length, rim = n.line + 1;                                                       \
        real *restrict sums = calloc(rim + n.plane, sizeof(real));                                                     \
        for (long p = 0, b = 0; sums && p < n.planes; p++) {                                                           \
            const real *lower = p ? cells + (p - 1) * layer : below, *upper = cells + p * layer;                       \
            for (long j = 0; j < n.lines; j++) /* A cell lies at its first node. The zeros part the lines. */          \
                for (long i = 0, k = j * n.length; i < n.length; i++, k++)                                             \
                    sums[rim + j * n.line + i] = lower[k] + (p < n.layers ? upper[k] : 0);                             \
            const real *near = sums + rim, *far = near - n.line;                                                       \
            EACH_BLOCK(state[packed + i] = ((near[at + i] + near[at + i - 1]) + (far[at + i] + far[at + i - 1])) / 8); \
        }                                                                                                              \
        const int sound = sums != 0;                                                                                   \
        free(sums);                                                                                                    \
        return sound;                                                                                                  \
    }

IN_PRECISION(float, to_cells_float32, from_cells_float32)
IN_PRECISION(double, to_cells_float64, from_cells_float64)
