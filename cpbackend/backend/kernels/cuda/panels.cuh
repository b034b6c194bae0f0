// What the kernels share. `launch.source` puts `Real`, `Index` and `THREADS` before this.

// A batch of panels with any strides, which are counted in values and may be negative.
struct Panels {
  const Real* __restrict__ data;
  Index n, d, problem_step, row_step, column_step;

  __device__ Real operator()(Index problem, Index row, Index column) const {
    return data[problem * problem_step + row * row_step + column * column_step];
  }

  // Whether neighbouring threads should read neighbouring rows, rather than columns.
  __device__ bool time_is_inner() const {
    return d == 1 || max(row_step, -row_step) < max(column_step, -column_step);
  }
};

// With two blocks on a multiprocessor, one reads while the other waits at a barrier.
#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, 2) void
#define PANELS const Real* data, Index n, Index d, Index step0, Index step1, Index step2
#define THE_PANELS Panels{data, n, d, step0, step1, step2}

__device__ Index pieces(Index size, Index each) { return (size + each - 1) / each; }

struct Sums { double before, all; };

// The threads of a block form rows of `width`, a power of two. This sums `value` over the threads
// above each one, and over its whole column. Every thread must call it.
__device__ Sums sums_down(double value, int width) {
  __shared__ double sums[THREADS];
  const int me = threadIdx.x;
  __syncthreads();
  sums[me] = value;
  for (int reach = width; reach < THREADS; reach *= 2) {
    __syncthreads();
    if (me >= reach) value += sums[me - reach];
    __syncthreads();
    sums[me] = value;
  }
  __syncthreads();
  return {me >= width ? sums[me - width] : 0.0, sums[THREADS - width + (me & (width - 1))]};
}
