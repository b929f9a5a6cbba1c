/* An FMU for FMI 2 or 3 (-DFMI=), with both interfaces: x' = k (u - x), y = 2 x + u.
 * `laps` counts half-seconds, as time events. x starts again from 0 where it passes `top`, as a
 * state event. While u is above 0.9, `fault` is what goes wrong. Events need Model Exchange. */
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

#ifdef _WIN32
#define API __declspec(dllexport)
#else
#define API
#endif
#define JOIN(a, b, c) a##b##c
#define NAMED(version, name) JOIN(fmi, version, name)
#define F(name) API int NAMED(FMI, name)
#define NOTHING(name) F(name)(void) { return 0; }

enum { X, RATE, U, Y, K, TOP, FAULT, LAPS, GEAR, GEARED, PAIR, PAIR_2, TIME, COUNT };
enum { NONE, CRASH, HANG, ERROR, NOT_A_NUMBER, ONE_START };

static double *created(void) {
    double *v = calloc(COUNT, sizeof *v);
    v[X] = 0.25, v[K] = 1, v[TOP] = 1e9, v[PAIR] = 7, v[PAIR_2] = 8;
    return v;
}

static int update(double *v) {
    v[RATE] = v[K] * (v[U] - v[X]), v[Y] = 2 * v[X] + v[U], v[GEARED] = 10 * v[GEAR];
    if (v[U] > 0.9 && v[FAULT] == NOT_A_NUMBER) v[Y] = NAN;
    return 0;
}

static int faulty(double *v) {
    volatile int fault = v[U] > 0.9 ? (int)v[FAULT] : NONE;
    if (fault == CRASH) abort();
    while (fault == HANG) {}
    if (fault == ERROR) puts("the pump ran dry"), fflush(stdout);
    return fault == ERROR ? 3 : 0;
}

static int step(double *v, double h) {
    v[X] = v[U] + (v[X] - v[U]) * exp(-v[K] * h);
    return faulty(v);
}

static double next_event(double *v) {
    if (v[X] > v[TOP] - 1e-9) v[X] = 0;
    if (v[TIME] > (v[LAPS] + 1) / 2 - 1e-9) v[LAPS]++;
    return (v[LAPS] + 1) / 2;
}

#define ACCESS(name, type) \
    F(Get##name)(double *v, const unsigned *at, size_t n, type *values) { \
        update(v); \
        for (size_t i = 0; i < n; i++) { \
            *values++ = v[at[i]]; \
            if (at[i] == PAIR) *values++ = v[PAIR_2]; \
        } \
        return 0; \
    } \
    F(Set##name)(double *v, const unsigned *at, size_t n, const type *values) { \
        for (size_t i = 0; i < n; i++) { \
            v[at[i]] = *values++; \
            if (at[i] == PAIR) v[PAIR_2] = *values++; \
        } \
        return 0; \
    }

NOTHING(EnterInitializationMode) NOTHING(Terminate) NOTHING(EnterEventMode)
NOTHING(EnterContinuousTimeMode) NOTHING(CompletedIntegratorStep)
F(ExitInitializationMode)(double *v) {
    /* Each process has a folder of its own, so this file tells of an earlier start. */
    if (v[FAULT] != ONE_START) return 0;
    return fopen("started", "r") ? 3 : fclose(fopen("started", "w"));
}
F(FreeInstance)(double *v) { return free(v), 0; }
F(SetTime)(double *v, double time) { return v[TIME] = time, 0; }
F(GetContinuousStates)(double *v, double *x) { return *x = v[X], 0; }
F(SetContinuousStates)(double *v, const double *x) { return v[X] = *x, 0; }
F(GetNominalsOfContinuousStates)(double *v, double *x) { return *x = 1, 0; }
F(GetEventIndicators)(double *v, double *z) { return *z = v[TOP] - v[X], 0; }

#if FMI == 2
typedef struct { int again, ended, nominals, values, timed; double when; } Events;
ACCESS(Real, double) ACCESS(Integer, int) NOTHING(SetupExperiment)
API void *fmi2Instantiate(void) { return created(); }
F(DoStep)(double *v, double time, double h) { return step(v, h); }
F(GetDerivatives)(double *v, double *rate) { return update(v), *rate = v[RATE], faulty(v); }
F(NewDiscreteStates)(double *v, Events *e) { return *e = (Events){0, 0, 0, 1, 1, next_event(v)}, 0; }
#else
ACCESS(Float64, double) ACCESS(Int32, int)
API void *fmi3InstantiateCoSimulation(void) { return created(); }
API void *fmi3InstantiateModelExchange(void) { return created(); }
F(DoStep)(double *v, double time, double h) { return step(v, h); }
F(GetContinuousStateDerivatives)(double *v, double *rate) {
    return update(v), *rate = v[RATE], faulty(v);
}
F(UpdateDiscreteStates)(double *v, bool *again, bool *ended, bool *nominals, bool *values,
                        bool *timed, double *when) {
    *again = *ended = *nominals = false, *values = *timed = true, *when = next_event(v);
    return 0;
}
#endif
