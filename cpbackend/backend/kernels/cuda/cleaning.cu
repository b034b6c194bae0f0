// The two passes of `detect` over complete series with no season. The portable functions that are
// named in the comments state the mathematics.
//
// A block copies `width` whole columns, once, and then works on the copy: in shared memory if they
// fit, and otherwise in a piece of `spill` that it uses again for its next columns.

constexpr int CAPACITY = 18432 / sizeof(Real);

// model.cleaning.Limits and screening.Scoring
struct Limits { Real clip, winsor, longest, slight; };
struct Scoring { int shortest; Real calm, bend_variance; };
#define LIMITS double limit0, double limit1, double limit2, double limit3
#define THE_LIMITS Limits{Real(limit0), Real(limit1), Real(limit2), Real(limit3)}

// Unlike CUDA's `min` and `max` these keep a NaN, by which bad input is noticed.
template <class T> __device__ T lesser(T a, T b) { return a < b || a != a ? a : b; }
template <class T> __device__ T greater(T a, T b) { return a > b || a != a ? a : b; }
__device__ Real between(Real x, Real low, Real high) { return lesser(greater(x, low), high); }
__device__ Real median_of(Real x, Real a, Real b) {
  return between(x, lesser(a, b), greater(a, b));
}

__device__ bool any_in_block(bool holds) {
  __shared__ bool any;
  __syncthreads();
  if (threadIdx.x == 0) any = false;
  __syncthreads();
  if (holds) any = true;
  __syncthreads();
  return any;
}

// The copy of one column, which THREADS / width threads share. All threads of the block must call
// its loops together. Each loop waits for what was written before it.
struct Column {
  Real* values;
  int n, width, pitch;
  Limits limits;

  __device__ Real& operator[](int row) const { return values[row * pitch]; }
  __device__ Real step(int i) const { return (*this)[i + 1] - (*this)[i]; }
  __device__ Real bend(int i) const { return fabs(step(i + 1) - step(i)); }

  template <class Work> __device__ void each(int count, Work work) const {
    __syncthreads();
    for (int i = threadIdx.x / width; i < count; i += THREADS / width) work(i);
  }

  // `term(0), ..., term(count - 1)` joined in a fixed order.
  template <class Term> __device__ double join(int count, bool adds, Term term) const {
    double mine = adds ? 0.0 : -1e308;
    each(count, [&](int i) { mine = adds ? mine + term(i) : greater<double>(mine, term(i)); });
    return with_others(mine, adds);
  }
  template <class Term> __device__ double sum(int count, Term term) const {
    return join(count, true, term);
  }
  template <class Term> __device__ Real mean(int count, Term term) const {
    return sum(count, term) / count;
  }
  template <class Term> __device__ Real largest(int count, Term term) const {
    return join(count, false, term);
  }

  __device__ double with_others(double mine, bool adds) const {
    __shared__ double parts[THREADS];
    parts[threadIdx.x] = mine;
    __syncthreads();
    double all = adds ? 0.0 : mine;
    for (int k = threadIdx.x & (width - 1); k < THREADS; k += width)
      all = adds ? all + parts[k] : greater(all, parts[k]);
    return all;
  }

  // Calls `use(i, term(0) + ... + term(i))` for every row.
  template <class Term, class Use> __device__ void running_sums(Term term, Use use) const {
    const int run = pieces(n, THREADS / width), first = threadIdx.x / width * run;
    double total = 0;
    __syncthreads();
    for (int i = first; i < min(first + run, n); i++) total += term(i);
    total = sums_down(total, width).before;
    for (int i = first; i < min(first + run, n); i++) use(i, total += term(i));
  }

  // units.winsorised_mean
  template <class Size> __device__ Real winsorised(int count, Size size, Real guess) const {
    return mean(count, [&](int i) { return lesser(size(i), limits.winsor * guess); });
  }

  __device__ int inner(int i) const { return min(max(i, 2), n - 3); }

  // units.running_median
  __device__ Real median(int row) const {
    const int i = inner(row);
    const Real a = (*this)[i - 2], b = (*this)[i - 1], c = (*this)[i + 1], d = (*this)[i + 2];
    const Real low = greater(lesser(a, b), lesser(c, d));
    return median_of((*this)[i], low, lesser(greater(a, b), greater(c, d)));
  }

  // How far units.clipped lets a value lie from these running medians.
  __device__ Real leeway(int row, Real units) const {
    const int i = inner(row);
    const Real here = (*this)[i];
    const Real reach = greater(fabs((*this)[i + 2] - here), fabs(here - (*this)[i - 2]));
    return limits.clip + between(2 * reach / units - limits.clip, 0, limits.longest);
  }
};

// Whether gaps.repeats would mark any value.
__device__ bool is_held(const Column& x, int updates) {
  const double fresh = 1 + x.sum(x.n - 1, [&](int i) { return x[i + 1] != x[i]; });
  const bool stands = 2 * fresh <= x.n && fresh >= updates;
  if (!any_in_block(stands)) return false;
  const double returns = x.sum(x.n - 1, [&](int i) {
    if (x[i + 1] == x[i]) return false;
    int before = i;
    while (before >= 0 && x[before] == x[i]) before--;
    return before >= 0 && x[before] == x[i + 1];
  });
  return stands && 3 * returns < fresh;
}

struct Noise { Real units, typical; };

// units.noise_of
__device__ Noise noise_of(const Column& x) {
  const int n = x.n;
  const auto size = [&](int i) { return fabs(x.step(i)); };
  const auto bend = [&](int i) { return x.bend(i); };
  const Real largest = x.largest(n - 1, size);
  const bool is_still = 2 * x.sum(n - 1, [&](int i) { return x.step(i) != 0; }) < n;
  Real typical = x.mean(n - 5, [&](int i) { return lesser(bend(i + 3), bend(i)); });
  typical = x.winsorised(n - 2, bend, x.winsorised(n - 2, bend, typical * (1 + sqrt(0.5))));
  const Real pace = x.mean(n - 3, [&](int i) { return lesser(size(i + 2), size(i)); });
  const Real least = pace * (x.limits.clip / x.limits.longest);
  const Real units = greater<Real>(typical * sqrt(atan(1.0) / 3), least);
  return {(is_still || units == 0 ? largest / 2 : units) + 0 * largest, typical};
}

// units._grows
__device__ bool grows(const Column& x, const Noise& noise) {
  const int count = x.n - 2;
  const Real winsor = x.limits.winsor, slight = x.limits.slight;
  const auto level = [&](int i) { return x[i + 1] * 2 + x[i + 2] + x[i]; };
  const auto size = [&](int i) { return lesser(x.bend(i), winsor * noise.typical); };
  const auto inverse = [](Real mean) { return mean > 0 ? 1 / mean : 1; };
  const Real mean_size = x.mean(count, size);
  const Real mean_level = x.mean(count, [&](int i) { return fabs(level(i)); });
  const Real per_level = inverse(mean_level), per_size = inverse(mean_size);
  double xy = 0, xx = 0, yy = 0;
  x.each(count, [&](int i) {
    const Real a = fabs(level(i)) * per_level - 1, b = size(i) * per_size - 1;
    xy += a * b, xx += a * a, yy += b * b;
  });
  const auto total = [&](double mine) { return __syncthreads(), x.with_others(mine, true); };
  xy = total(xy), xx = total(xx), yy = total(yy);
  const bool rises = xy > slight * xx && xy * xy * count / 2 > winsor * winsor * xx * yy;
  const double above = x.sum(count, [&](int i) { return level(i) > 0; });
  const double below = x.sum(count, [&](int i) { return level(i) < 0; });
  const bool one_sided = fabs(above - below) > (1 - 2 * slight) * (above + below);
  return rises && one_sided && mean_size > noise.units * (2 * x.limits.clip / x.limits.longest);
}

// units._transformed
__device__ void steady(const Column& x, Real power, const Column& out) {
  const Real grain = -x.largest(x.n, [&](int i) { return x[i] != 0 ? -fabs(x[i]) : -1e308; });
  const Real high = x.largest(x.n, [&](int i) { return x[i]; });
  const Real low = -x.largest(x.n, [&](int i) { return -x[i]; });
  const Real unit = low <= 0 && high >= 0 ? grain : grain / x.limits.longest, shift = 0.375;
  x.each(power > 0 ? x.n : 0, [&](int i) {
    const Real ratio = fabs(x[i]) / unit;
    const Real size = power == 1 ? log1p(ratio) : sqrt(ratio + shift) - sqrt(shift);
    out[i] = x[i] < 0 ? -size : size;
  });
}

// units.clipped. Integers add to the same total in any order.
__device__ void clip(const Column& x, const Column& local, Noise noise, unsigned long long* gross) {
  const Real units = noise.units == 0 ? 1 : noise.units, longest = x.limits.longest;
  x.each(x.n, [&](int i) { local[i] = x.median(i); });
  const auto level = [&](int i) { return (local[i] - local[0]) / units; };
  bool is_long = false;
  x.each(x.n, [&](int i) {
    const Real offset = (x[i] - local[i]) / units, limit = local.leeway(i, units);
    if (fabs(offset) > x.limits.clip + limit) atomicAdd(gross + i, 1ull);
    x[i] = between(offset, -limit, limit);
    is_long |= fabs(level(i)) > longest / 2;
  });
  if (!any_in_block(is_long)) return x.each(x.n, [&](int i) { x[i] += level(i); });
  const auto shortened = [&](int i) {
    return i ? between(local.step(i - 1) / units, -longest, longest) : 0;
  };
  x.running_sums(shortened, [&](int i, Real level) { x[i] += level; });
}

// screening._suspicion. windows: (3, count).
__device__ Real suspicion(const Column& x, const Column& sums, const int* windows, int count,
                          Scoring scoring) {
  const int n = x.n, lag = min(scoring.shortest, n / 4), pairs = (n - lag + 1) / 2;
  const double moment = x.sum(n, [&](int i) { return (i - (n - 1) / 2.0) * x[i]; });
  const Real slope = moment / (n * (1.0 * n * n - 1) / 12);
  x.running_sums([&](int i) { return x[i]; }, [&](int i, Real sum) { sums[i] = sum; });
  Real plain = 0, detrended = 0;
  x.each(count, [&](int k) {
    const int start = windows[k], split = windows[count + k], stop = windows[2 * count + k];
    const Real left = split - start, right = stop - split;
    const Real before = sums[split - 1] - (start ? sums[start - 1] : 0);
    const Real shift = (sums[stop - 1] - sums[split - 1]) / right - before / left;
    const Real size = left * right / (left + right), rest = shift - slope * (left + right) / 2;
    plain = greater(plain, size * shift * shift);
    detrended = greater(detrended, size * rest * rest);
  });
  const auto best = [&](Real mine) { return __syncthreads(), x.with_others(mine, false); };
  plain = best(plain), detrended = best(detrended);
  const auto move = [&](int k) { return fabs(x[lag + 2 * k] - x[2 * k] - lag * slope); };
  const Real moves = x.winsorised(pairs, move, x.mean(pairs, move));
  const Real wander = greater<Real>(moves / scoring.calm, 1);
  const Real step = x.largest(n - 2, [&](int i) { return x.bend(i); });
  const Real gain = lesser(plain, 4 * detrended) * exp(-2 * log(Real(n) / 3) * log(wander));
  return greater(gain, step * step / scoring.bend_variance);
}

// Calls `work(x, spare, problem, column)` on copies of this block's columns. Those past the last
// are zeros. `spill` is null, or has room for 2 * n * width values for each block.
template <class Work>
__device__ void each_column(const Panels& Y, Index problems, int width, Real* spill, Limits limits,
                            Work work) {
  __shared__ Real shared[2 * CAPACITY];
  const int n = Y.n, pitch = spill ? width : width | 1;  // odd, to spread a column over the banks
  Real* copy = spill ? spill + Index(blockIdx.x) * 2 * n * width : shared;
  const int own = threadIdx.x & (width - 1);
  const Column x{copy + own, n, width, pitch, limits};
  const Column spare{copy + n * pitch + own, n, width, pitch, limits};
  const Index across = pieces(Y.d, width);
  const bool down = Y.time_is_inner();
  for (Index tile = blockIdx.x; tile < problems * across; tile += gridDim.x) {
    const Index problem = tile / across, left = tile % across * width;
    __syncthreads();
    for (int k = threadIdx.x; k < n * width; k += THREADS) {
      const int row = down ? k % n : k / width, column = down ? k / n : own;
      copy[row * pitch + column] = left + column < Y.d ? Y(problem, row, left + column) : 0;
    }
    work(x, spare, problem, left + own);
  }
}

// out: (problems, n - differenced, d), the standardised values or their steps.
// gross: (problems, n), zero on entry. scores, active and held: (problems, d).
KERNEL standardize(PANELS, Index problems, Index width, Real* spill, LIMITS, Index updates,
                   Index shortest, double calm, double bend_variance, const int* windows,
                   Index count, Index differenced, Real* out, unsigned long long* gross,
                   Real* scores, Real* active, Real* held) {
  const Scoring scoring{int(shortest), Real(calm), Real(bend_variance)};
  const auto work = [&](const Column& x, const Column& spare, Index problem, Index column) {
    const bool has_repeats = is_held(x, updates);
    Noise noise = noise_of(x);
    Real power = 0;
    for (int round = 0; round < 2; round++) {  // roots, and then logarithms
      const bool goes_on = grows(x, noise) && 2 * power == round;
      if (!any_in_block(goes_on)) break;
      if (round == 0) x.each(n, [&](int i) { spare[i] = x[i]; });
      steady(spare, power += goes_on / Real(2), x);
      noise = noise_of(x);
    }
    clip(x, spare, noise, gross + problem * n);
    const Index rows = n - differenced;
    x.each(column < d ? rows : 0, [&](int i) {
      out[(problem * rows + i) * d + column] = differenced ? x.step(i) : x[i];
    });
    const Real size = x.largest(n, [&](int i) { return fabs(x[i]); }) + 0 * noise.units;
    const Real score = suspicion(x, spare, windows, count, scoring);
    if (threadIdx.x < width && column < d) {
      const Index place = problem * d + column;
      scores[place] = size > 0 ? score : -1, active[place] = (size > 0) + 0 * size;
      held[place] = has_repeats;
    }
  };
  each_column(THE_PANELS, problems, width, spill, THE_LIMITS, work);
}

// The last pass, for the means of segments. windows: (problems, count, 3), empty in an
// unused slot. marks: (problems, n), 1 for a shock and -1 for a protected row. The rest are
// (problems, count, d).
KERNEL mean_effects(PANELS, Index problems, Index width, Real* spill, LIMITS, const int* windows,
                    Index count, const signed char* marks, Real* levels, Real* jumps, Real* gains) {
  const auto work = [&](const Column& x, const Column& local, Index problem, Index column) {
    const Noise noise = noise_of(x);
    const Real units = noise.units == 0 ? 1 : noise.units;
    x.each(n, [&](int i) { local[i] = x.median(i); });
    x.each(n, [&](int i) {
      const int mark = marks[problem * n + i];
      const bool is_out = fabs(x[i] - local[i]) / units > x.limits.clip + local.leeway(i, units);
      if (mark > 0 || (is_out && mark == 0)) x[i] = local[i];
    });
    const auto mean = [&](int start, int stop) {
      const int length = stop - start;
      return x.sum(length, [&](int i) { return x[start + i] - x[0]; }) / length;
    };
    for (Index slot = problem * count; slot < (problem + 1) * count; slot++) {
      const int* window = windows + 3 * slot;
      const int start = window[0], split = window[1], stop = window[2];
      double level = 0, jump = 0, gain = 0;
      if (split < stop) {
        level = mean(start, split), jump = mean(split, stop) - level, level += x[0];
        const double size = jump / units;
        gain = 1.0 * (split - start) * (stop - split) / (stop - start) * size * size;
      }
      if (threadIdx.x < width && column < d) {
        const Index place = slot * d + column;
        levels[place] = level, jumps[place] = jump, gains[place] = gain;
      }
    }
  };
  each_column(THE_PANELS, problems, width, spill, THE_LIMITS, work);
}
