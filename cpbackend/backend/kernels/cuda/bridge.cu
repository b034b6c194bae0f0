// The squared row norms of the running sums of a time-centred panel.
//
// A block works on tiles of `width` columns and THREADS / width * RUN rows, in which each thread
// has RUN consecutive rows of one column. A tile passes through shared memory, so that it is read
// in the order in which it is stored. The rows of one tile are a stretch. A panel of one stretch
// is read once; a longer one twice, since its running sums start from the totals of the stretches.

constexpr int RUN = 16;
constexpr int PITCH = RUN + 1;  // odd, so that the threads of a warp use different banks

struct Tile {
  Index problem, top, left;
  int width, height;

  __device__ Index column() const { return left + (threadIdx.x & (width - 1)); }
  __device__ Index first_row() const { return top + threadIdx.x / width * RUN; }
  __device__ int slot(int row, int column) const {
    return (row / RUN * width + column) * PITCH + row % RUN;
  }
};

// The first tile of this block, which has `span` columns of a stretch.
__device__ Tile first_tile(const Panels& Y, int width, Index span) {
  const int height = THREADS / width * RUN;
  const Index spans = pieces(Y.d, span), stretches = pieces(Y.n, height), block = blockIdx.x;
  const Index stretch = block / spans;
  return {stretch / stretches, stretch % stretches * height, block % spans * span, width, height};
}

// Leaves at `shared[threadIdx.x * PITCH]` this thread's values less their column's first, or 0
// outside the panel, and returns their sum. Taking the first value off costs an offset no digits.
__device__ double read_run(const Panels& Y, const Tile& tile, double* shared) {
  const bool down = Y.time_is_inner();
  const int inner = down ? tile.height : tile.width, bits = __ffs(inner) - 1;
  __syncthreads();
#pragma unroll 8  // any further, and the addresses no longer fit in registers
  for (int k = 0; k < RUN; k++) {
    const int place = k * THREADS + threadIdx.x, fast = place & (inner - 1), slow = place >> bits;
    const int row = down ? fast : slow, column = down ? slow : fast;
    if (tile.top + row < Y.n && tile.left + column < Y.d)
      shared[tile.slot(row, column)] = Y(tile.problem, tile.top + row, tile.left + column);
  }
  __shared__ Real levels[THREADS];
  if (threadIdx.x < tile.width && tile.column() < Y.d)
    levels[threadIdx.x] = Y(tile.problem, 0, tile.column());
  __syncthreads();
  const Index rows = tile.column() < Y.d ? Y.n - tile.first_row() : 0;
  const double level = levels[threadIdx.x & (tile.width - 1)];
  double sum = 0, *run = shared + threadIdx.x * PITCH;
  for (int k = 0; k < RUN; k++) sum += run[k] = k < rows ? run[k] - level : 0;
  return sum;
}

// totals: (batch, stretches + 1, d). All but the last row get the sums of the stretches.
KERNEL stretch_totals(PANELS, Index width, double* totals) {
  __shared__ double shared[THREADS * PITCH];
  const Panels Y = THE_PANELS;
  const Tile tile = first_tile(Y, width, width);
  const double total = sums_down(read_run(Y, tile, shared), width).all;
  const Index row = tile.problem * (pieces(n, tile.height) + 1) + tile.top / tile.height;
  if (threadIdx.x < width && tile.column() < d) totals[row * d + tile.column()] = total;
}

// Replaces each row of `totals` by the sum of the rows before it.
KERNEL stretch_starts(PANELS, Index width, Index stretches, double* totals) {
  const Index spans = pieces(d, width), column = blockIdx.x % spans * width + threadIdx.x % width;
  const Index each = pieces(stretches, THREADS / width), first = threadIdx.x / width * each;
  const Index last = column < d ? min(first + each, stretches) : 0;
  double* mine = totals + blockIdx.x / spans * (stretches + 1) * d + column;
  double sum = 0;
  for (Index s = first; s < last; s++) sum += mine[s * d];
  const Sums sums = sums_down(sum, width);
  sum = sums.before;
  for (Index s = first; s < last; s++) {
    const double total = mine[s * d];
    mine[s * d] = sum;
    sum += total;
  }
  if (threadIdx.x < width && column < d) mine[stretches * d] = sums.all;
}

// norms: (batch, spans, n), each over `span` columns. `starts` is null if there is one stretch.
KERNEL span_norms(PANELS, Index width, Index span, const double* starts, double* norms) {
  __shared__ double shared[THREADS * PITCH];
  __shared__ Sums above[THREADS];
  const Panels Y = THE_PANELS;
  Tile tile = first_tile(Y, width, span);
  const Index stretches = pieces(n, tile.height), stop = min(tile.left + span, d);
  norms += (tile.problem * pieces(d, span) + tile.left / span) * n;

  double squares[RUN] = {}, *run = shared + threadIdx.x * PITCH;
  for (; tile.left < stop; tile.left += width) {
    const double sum = read_run(Y, tile, shared);
    if (starts && threadIdx.x < width && tile.column() < d) {
      const double* mine = starts + tile.problem * (stretches + 1) * d + tile.column();
      above[threadIdx.x] = {mine[tile.top / tile.height * d], mine[stretches * d]};
    }
    Sums sums = sums_down(sum, width);
    if (starts && tile.column() < d) {
      const Sums earlier = above[threadIdx.x & (width - 1)];
      sums = {earlier.before + sums.before, earlier.all};
    }
    const double mean = sums.all / n;
    double running = sums.before - tile.first_row() * mean;
#pragma unroll
    for (int k = 0; k < RUN; k++) {
      running += run[k] - mean;
      squares[k] += running * running;
    }
  }

#pragma unroll
  for (int k = 0; k < RUN; k++) run[k] = squares[k];
  __syncthreads();
  for (int row = threadIdx.x; row < tile.height && tile.top + row < n; row += THREADS) {
    double norm = 0;
    for (int column = 0; column < width; column++) norm += shared[tile.slot(row, column)];
    norms[tile.top + row] = norm;
  }
}
