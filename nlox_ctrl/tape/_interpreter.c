/* Plays a tape that program.py has laid out. It knows the operations, not the equations.
 *
 * Registers are stored [entry][lane]. One lane serves a single run; eight serve a batch, so that
 * each weight is loaded once for eight runs. Both sum in the same order. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12 && \
    !defined(NLOX_PORTABLE)
#define FOR_EACH_CPU __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define FOR_EACH_CPU
#endif
#define LANES 8

/* Other compilers, such as Microsoft's, get plain loops. */
#if (defined(__GNUC__) || defined(__clang__)) && !defined(NLOX_PORTABLE)
#define VECTORS 1
#define INLINE static inline __attribute__((always_inline))
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
#else
#define VECTORS 0
#define INLINE static inline
#endif
#ifdef _MSC_VER
#define restrict __restrict
#endif

/* The order of program.py's OPCODES. */
enum { COPY, MATMUL, ADD, SUB, MUL, DIV, MIN, MAX, ABS, TANH, SIGMOID, EXP, LESS, SELECT,
       FLOOR, SIN, COS, SQRT, ATAN2, CALL };

/* For MATMUL, `b` is the offset of the weights and `c` their number of rows.
 * For CALL, `b` numbers a Python callable that reads and writes its own registers. */
typedef struct { int32_t op, width, to, a, b, c; } Instruction;
typedef struct { int32_t at, width; } Place;
typedef struct { Place state, y, u, next, out; } Layout;

/* libm's exp is a scalar call; this one vectorises, and is good to 2 ulp. */
INLINE double exponential(double x) {
    const double shifter = 6755399441055744.0;
    x = x < -700.0 ? -700.0 : x;
    x = x > 700.0 ? 700.0 : x;
    double shifted = x * 1.4426950408889634 + shifter, n = shifted - shifter;
    double r = (x - n * 6.93147180369123816490e-01) - n * 1.90821492927058770002e-10;
    double r2 = r * r, r4 = r2 * r2;
    double low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
    double middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    double high = (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600);
    uint64_t bits;
    double power;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, sizeof power);
    return (1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))) * power;
}

#if VECTORS
INLINE void row_block(double *to, const double *a, const double *w, int rows, int width, int quads) {
    quad sum[8] = {{0}};
    for (int i = 0; i < rows; i++)
        for (int q = 0; q < quads; q++) sum[q] += a[i] * *(const quad *)(w + i * width + 4 * q);
    for (int q = 0; q < quads; q++) *(quad *)(to + 4 * q) = sum[q];
}

INLINE void matmul_single(double *to, const double *a, const double *w, int rows, int width) {
    int j = 0;
    for (; j + 32 <= width; j += 32) row_block(to + j, a, w + j, rows, width, 8);
    for (; j + 16 <= width; j += 16) row_block(to + j, a, w + j, rows, width, 4);
    for (; j + 4 <= width; j += 4) row_block(to + j, a, w + j, rows, width, 1);
    for (; j < width; j++) {
        double sum = 0;
        for (int i = 0; i < rows; i++) sum += a[i] * w[i * width + j];
        to[j] = sum;
    }
}

INLINE void lane_block(double *to, const double *a, const double *w, int rows, int width, int n) {
    quad left[4] = {{0}}, right[4] = {{0}};
    for (int i = 0; i < rows; i++) {
        quad first = *(const quad *)(a + i * LANES), second = *(const quad *)(a + i * LANES + 4);
        for (int j = 0; j < n; j++) {
            left[j] += w[i * width + j] * first;
            right[j] += w[i * width + j] * second;
        }
    }
    for (int j = 0; j < n; j++) {
        *(quad *)(to + j * LANES) = left[j];
        *(quad *)(to + j * LANES + 4) = right[j];
    }
}

INLINE void matmul_lanes(double *to, const double *a, const double *w, int rows, int width) {
    int j = 0;
    for (; j + 4 <= width; j += 4) lane_block(to + j * LANES, a, w + j, rows, width, 4);
    for (; j < width; j++) lane_block(to + j * LANES, a, w + j, rows, width, 1);
}
#else
INLINE void matmul_single(double *restrict to, const double *a, const double *w, int rows, int width) {
    for (int j = 0; j < width; j++) to[j] = 0;
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < width; j++) to[j] += a[i] * w[i * width + j];
}

INLINE void matmul_lanes(double *to, const double *a, const double *w, int rows, int width) {
    for (int j = 0; j < width; j++) {
        double sum[LANES] = {0};
        for (int i = 0; i < rows; i++)
            for (int l = 0; l < LANES; l++) sum[l] += w[i * width + j] * a[i * LANES + l];
        memcpy(to + j * LANES, sum, sizeof sum);
    }
}
#endif

#define EACH(expression) for (int i = 0; i < n; i++) to[i] = (expression); break

FOR_EACH_CPU
static int play(const Instruction *step, const Instruction *end, const double *weights,
                double *registers, int lanes, PyObject *calls) {
    for (; step < end; step++) {
        double *restrict to = registers + step->to * lanes;
        const double *a = registers + step->a * lanes;
        if (step->op == MATMUL) {
            if (lanes == 1) matmul_single(to, a, weights + step->b, step->c, step->width);
            else matmul_lanes(to, a, weights + step->b, step->c, step->width);
            continue;
        }
        if (step->op == CALL) {
            PyObject *routine = PyTuple_GetItem(calls, step->b);
            PyObject *result = routine ? PyObject_CallNoArgs(routine) : NULL;
            if (!result) return 0;
            Py_DECREF(result);
            continue;
        }
        const double *b = registers + step->b * lanes, *c = registers + step->c * lanes;
        const int n = step->width * lanes;
        switch (step->op) {
        case COPY: EACH(a[i]);
        case ADD: EACH(a[i] + b[i]);
        case SUB: EACH(a[i] - b[i]);
        case MUL: EACH(a[i] * b[i]);
        case DIV: EACH(a[i] / b[i]);
        case MIN: EACH(b[i] < a[i] ? b[i] : a[i]);
        case MAX: EACH(b[i] > a[i] ? b[i] : a[i]);
        case ABS: EACH(fabs(a[i]));
        case TANH: EACH(1.0 - 2.0 / (exponential(2.0 * a[i]) + 1.0));
        case SIGMOID: EACH(1.0 / (exponential(-a[i]) + 1.0));
        case EXP: EACH(exponential(a[i]));
        case LESS: EACH(a[i] < b[i] ? 1.0 : 0.0);
        case SELECT: EACH(a[i] != 0.0 ? b[i] : c[i]);
        case FLOOR: EACH(floor(a[i]));
        case SIN: EACH(sin(a[i]));
        case COS: EACH(cos(a[i]));
        case SQRT: EACH(sqrt(a[i]));
        case ATAN2: EACH(atan2(a[i], b[i]));
        }
    }
    return 1;
}

INLINE void put(double *registers, Place place, int lanes, int lane, const double *table, int64_t row) {
    for (int i = 0; i < place.width; i++)
        registers[(place.at + i) * lanes + lane] = table[row * place.width + i];
}

INLINE void take(const double *registers, Place place, int lanes, int lane, double *table, int64_t row) {
    for (int i = 0; i < place.width; i++)
        table[row * place.width + i] = registers[(place.at + i) * lanes + lane];
}

enum { PROGRAM, WEIGHTS, REGISTERS, Y, U, STARTS, STATES, OUT, BUFFERS };

/* Run r covers rows starts[r] to starts[r + 1], and updates row r of `states`. A lane that
 * finishes its run takes the next one. One lane works in the caller's registers, to which the
 * `calls` are bound. Returns 0 if a call fails, or if there is no memory. */
static int play_runs(const Py_buffer *view, PyObject *calls) {
    const Layout *layout = view[PROGRAM].buf;
    const Instruction *first = (const Instruction *)(layout + 1);
    const Instruction *end = (const Instruction *)((char *)view[PROGRAM].buf + view[PROGRAM].len);
    const int64_t *starts = view[STARTS].buf, runs = view[STARTS].len / 8 - 1;
    const int lanes = calls || runs < 3 ? 1 : LANES;
    double *registers = view[REGISTERS].buf;
    char *block = NULL;
    int done = 1;

    if (lanes > 1) {
        const double *single = registers;
        const size_t entries = (size_t)view[REGISTERS].len / 8 * LANES;
        if (!(block = malloc(entries * sizeof(double) + 64))) return 0;
        registers = (double *)(block + 64 - (uintptr_t)block % 64);
        for (size_t i = 0; i < entries; i++) registers[i] = single[i / LANES];
    }

    int64_t run[LANES] = {0}, row[LANES] = {0}, stop[LANES] = {0}, waiting = 0;
    for (;;) {
        int busy = 0;
        for (int l = 0; l < lanes; l++) {
            while (row[l] == stop[l] && waiting < runs) {
                run[l] = waiting++;
                row[l] = starts[run[l]];
                stop[l] = starts[run[l] + 1];
                put(registers, layout->state, lanes, l, view[STATES].buf, run[l]);
            }
            if (row[l] == stop[l]) continue;
            put(registers, layout->y, lanes, l, view[Y].buf, row[l]);
            put(registers, layout->u, lanes, l, view[U].buf, row[l]);
            busy = 1;
        }
        if (!busy) break;
        if (!(done = play(first, end, view[WEIGHTS].buf, registers, lanes, calls))) break;
        for (int l = 0; l < lanes; l++) {
            if (row[l] == stop[l]) continue;
            take(registers, layout->out, lanes, l, view[OUT].buf, row[l]);
            if (++row[l] == stop[l]) take(registers, layout->next, lanes, l, view[STATES].buf, run[l]);
        }
        if (lanes == 1 && row[0] == stop[0]) continue;
        memmove(registers + layout->state.at * lanes, registers + layout->next.at * lanes,
                (size_t)layout->state.width * lanes * sizeof(double));
    }
    free(block);
    return done;
}

static int sizes_agree(const Py_buffer *view) {
    const Layout *layout = view[PROGRAM].buf;
    const int64_t *starts = view[STARTS].buf, runs = view[STARTS].len / 8 - 1;
    if (runs < 0 || view[PROGRAM].len < (Py_ssize_t)sizeof(Layout) || starts[0] < 0) return 0;
    for (int64_t r = 0; r < runs; r++)
        if (starts[r] > starts[r + 1]) return 0;
    const int64_t bytes = 8 * starts[runs];
    return view[Y].len >= bytes * layout->y.width && view[U].len >= bytes * layout->u.width &&
           view[OUT].len >= bytes * layout->out.width &&
           view[STATES].len == 8 * runs * layout->state.width;
}

static PyObject *run(PyObject *module, PyObject *args) {
    Py_buffer v[BUFFERS];
    PyObject *calls;
    (void)module;
    if (!PyArg_ParseTuple(args, "O!y*y*w*y*y*y*w*w*", &PyTuple_Type, &calls, v, v + 1, v + 2, v + 3,
                          v + 4, v + 5, v + 6, v + 7))
        return NULL;
    int valid = sizes_agree(v), done = 0;
    if (valid && PyTuple_Size(calls)) {
        done = play_runs(v, calls);
    } else if (valid) {
        Py_BEGIN_ALLOW_THREADS
        done = play_runs(v, NULL);
        Py_END_ALLOW_THREADS
    }
    for (int i = 0; i < BUFFERS; i++) PyBuffer_Release(v + i);
    if (!valid) return PyErr_Format(PyExc_ValueError, "the arrays do not fit the program");
    if (!done) return PyErr_Occurred() ? NULL : PyErr_NoMemory();
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {
    {"run", run, METH_VARARGS, "run(calls, program, weights, registers, y, u_prev, starts, states, out)"},
    {NULL, NULL, 0, NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_interpreter", NULL, -1, methods};

PyMODINIT_FUNC PyInit__interpreter(void) {
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntConstant(module, "VECTORS", VECTORS) < 0) Py_CLEAR(module);
    return module;
}
