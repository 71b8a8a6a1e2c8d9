// The parts of a frozen network, each working on a tile of atoms that stays in cache.
// python/torchmlip/ops/two_layers.py describes them, and lists their operands in the same order.
#pragma once

#include <optional>

#include "kernels/kernel_set.h"
#include "ops/convolution.h"
#include "ops/linear.h"
#include "ops/operand_reader.h"
#include "ops/polynomial.h"

namespace torchmlip {

// A multiple of the atoms and rows that the polynomial and the matrix products take at once.
inline constexpr int64_t kTileAtoms = 12;

// Up to kTileAtoms atoms. Their features lie in rows 0, 1, ... of small buffers.
struct Tile {
  int64_t count;
  const int64_t* atoms;
  const int64_t* species;
  const int64_t* rows;  // 0, 1, ...
  void* scratch;

  Launch launch() const { return {0, count, scratch, nullptr}; }
};

// A linear map, by element or shared, with an optional bias on the scalars.
template <class T>
class FrozenMap {
 public:
  FrozenMap(OperandReader& in, const Kernels<T>& kernels) : kernels_(&kernels) {
    const at::Tensor counted = in.check.typed(in.next(), "counts", at::kLong, {-1});
    const at::IntArrayRef counts(counted.const_data_ptr<int64_t>(), counted.numel());
    strips_ = in.check.real(in.next(), "matrices", {-1, c10::sum_integers(counts), -1, -1});
    transposed_strips_ = in.check.real(in.next(), "transposed matrices", strips_.sizes());
    bias_ = in.check.real(in.next(), "bias", {-1, width()});
    TORCH_CHECK((strips_.size(0) == 1 || strips_.size(0) == in.elements) &&
                    (bias_.size(0) == 0 || bias_.size(0) == in.elements),
                "a map does not fit the elements");
    job_ = plan_linear(counts, strips_.size(2), width(), strips_.size(0));
  }

  int64_t width() const { return strips_.size(3); }
  int64_t input_numbers() const { return job_.input_stride; }
  int64_t output_numbers() const { return job_.output_stride; }

  // Lets the map read the first numbers of wider rows.
  void widen_input(int64_t numbers) {
    TORCH_CHECK(numbers >= job_.input_stride, "a map does not fit its input");
    job_.input_stride = numbers;
  }

  void forward(const Tile& tile, const T* input, T* output, bool add = false) const {
    multiply(job_, tile, input, strips_, output, add);
    const int64_t width = this->width();
    for (int64_t row = 0; bias_.size(0) > 0 && row < tile.count; ++row) {
      const T* bias = records_of<T>(bias_) + tile.species[row] * width;
      for (int64_t c = 0; c < width; ++c) output[row * job_.output_stride + c] += bias[c];
    }
  }

  void backward(const Tile& tile, const T* grad_outputs, T* gradient, bool add = false) const {
    multiply(transposed(job_), tile, grad_outputs, transposed_strips_, gradient, add);
  }

 private:
  void multiply(Linear job, const Tile& tile, const T* input, const at::Tensor& strips, T* output,
                bool add) const {
    job.order = tile.rows;
    job.species = tile.species;
    kernels_->linear_product(job, tile.launch(), input, records_of<T>(strips), output, add);
  }

  const Kernels<T>* kernels_;
  at::Tensor strips_, transposed_strips_, bias_;
  Linear job_;
};

// Convolution, an optional map, a polynomial, and another optional map.
template <class T>
class FrozenLayer {
 public:
  FrozenLayer(OperandReader& in, const Kernels<T>& kernels, const Graph& graph, const T* vectors,
              double cutoff)
      : kernels_(kernels) {
    const at::Tensor sizes = in.check.typed(in.next(), "sizes", at::kLong, {6});
    const int64_t* size = sizes.const_data_ptr<int64_t>();
    const int64_t source_width = size[0], intervals = size[1], has_map = size[2];
    const int64_t factor_width = size[3], output_width = size[4], has_output_map = size[5];

    const at::Tensor paths = in.next(), coupling = in.next(), tables = in.next();
    convolution_.emplace(in.check, graph, paths, coupling, source_width,
                         tables.size(0) * kChannelBlock);
    convolution_->use_tables(in.check, in.next(), in.elements, tables.size(1), intervals, cutoff);
    tables_ = convolution_->checked_weights(in.check, tables);
    convolution_->job.weights.value = records_of<T>(tables_);
    convolution_->job.vectors.value = vectors;

    if (has_map) map_.emplace(in, kernels);

    const at::Tensor pairs = in.next(), slots = in.next(), term_slots = in.next();
    polynomial_.emplace(in.check, pairs, slots, term_slots, factor_width, output_width);
    channels_ = in.peek().size(1) * kChannelBlock;
    coefficients_ = polynomial_->checked_coefficients(in.check, in.next(), in.elements, channels_);
    if (has_output_map) output_map_.emplace(in, kernels);
    const bool fits = map_ ? map_->input_numbers() == density_numbers() &&
                                 map_->output_numbers() == factor_numbers()
                           : density_numbers() == factor_numbers();
    TORCH_CHECK(fits && (!output_map_ || output_map_->input_numbers() == product_numbers()),
                "the parts of a layer do not fit each other");
  }

  // For each atom:
  int64_t source_numbers() const { return convolution_->job.source_stride; }
  int64_t density_numbers() const {
    return convolution_->job.output_width * convolution_->job.channels;
  }
  int64_t factor_numbers() const { return polynomial_->terms.input_width * channels_; }
  int64_t output_numbers() const {
    return output_map_ ? output_map_->output_numbers() : product_numbers();
  }

  int64_t scratch_bytes() const {
    return kernel_scratch_bytes() + (output_map_ ? kTileAtoms * product_numbers() * sizeof(T) : 0);
  }

  // `stride` is source_numbers(), or 0 if all atoms share one row.
  void set_source(const T* rows, int64_t stride) {
    source_ = rows;
    source_stride_ = stride;
  }

  void convolve(const Tile& tile, T* densities) const {
    kernels_.plain.convolution.forward(convolution_job(tile), tile.launch(), densities);
  }
  void convolve_backward(const Tile& tile, const T* grad_outputs, T* grad_source,
                         T* grad_vectors) const {
    kernels_.plain.convolution.backward(convolution_job(tile), tile.launch(), grad_outputs,
                                        {grad_source, grad_vectors, nullptr});
  }

  // Returns the polynomial's input: `space`, or the densities themselves.
  const T* factors(const Tile& tile, const T* densities, T* space) const {
    if (!map_) return densities;
    map_->forward(tile, densities, space);
    return space;
  }

  // With one output component, the polynomial's gradient is known up to a factor for each channel
  // before its grad_output is. Then this also writes `slopes`, and apply_seeds replaces
  // multiply_backward.
  void multiply(const Tile& tile, const T* factors, T* output, T* slopes) const {
    if (has_one_output()) {
      return kernels_.polynomial_with_slopes(polynomial_job(tile, factors), tile.launch(), output,
                                             slopes);
    }
    T* products = output_map_ ? unmapped_products(tile) : output;
    kernels_.plain.polynomial_forward(polynomial_job(tile, factors), tile.launch(), products);
    if (output_map_) output_map_->forward(tile, products, output);
  }

  void multiply_backward(const Tile& tile, const T* factors, const T* grad_outputs,
                         T* grad_factors) const {
    if (output_map_) {
      output_map_->backward(tile, grad_outputs, unmapped_products(tile));
      grad_outputs = unmapped_products(tile);
    }
    kernels_.plain.polynomial_backward(polynomial_job(tile, factors), tile.launch(), grad_outputs,
                                       {grad_factors, nullptr});
  }

  // Turns the slopes into the gradient with respect to the factors.
  void apply_seeds(const Tile& tile, const T* grad_outputs, T* slopes) const {
    const int64_t channels = channels_;
    for (int64_t row = 0; row < tile.count; ++row, grad_outputs += channels) {
      for (int i = 0; i < polynomial_->terms.input_width; ++i, slopes += channels) {
#pragma omp simd
        for (int64_t c = 0; c < channels; ++c) slopes[c] *= grad_outputs[c];
      }
    }
  }

  // Returns the gradient with respect to the densities: `space`, or that by the factors itself.
  T* factors_backward(const Tile& tile, T* grad_factors, T* space) const {
    if (!map_) return grad_factors;
    map_->backward(tile, grad_factors, space);
    return space;
  }

  bool has_one_output() const { return polynomial_->terms.output_width == 1 && !output_map_; }

 private:
  int64_t product_numbers() const { return polynomial_->terms.output_width * channels_; }

  int64_t kernel_scratch_bytes() const {
    const int64_t bytes =
        std::max(kernels_.convolution_scratch_bytes(convolution_->job, kTileAtoms),
                 kernels_.polynomial_scratch_bytes(polynomial_job({}, nullptr), kTileAtoms));
    return (bytes + 63) / 64 * 64;
  }

  // They lie behind the kernels' own scratch.
  T* unmapped_products(const Tile& tile) const {
    return static_cast<T*>(tile.scratch) + kernel_scratch_bytes() / sizeof(T);
  }

  Convolution<T> convolution_job(const Tile& tile) const {
    Convolution<T> job = convolution_->job;
    job.centers = tile.atoms;
    job.source.value = source_;
    job.source_stride = source_stride_;
    return job;
  }

  Polynomial<T> polynomial_job(const Tile& tile, const T* factors) const {
    return {polynomial_->terms, channels_,          tile.rows,
            tile.species,       {factors, nullptr}, {records_of<T>(coefficients_), nullptr}};
  }

  const Kernels<T>& kernels_;
  std::optional<ConvolutionPlan<T>> convolution_;
  std::optional<FrozenMap<T>> map_, output_map_;
  std::optional<PolynomialPlan> polynomial_;
  at::Tensor tables_, coefficients_;
  int64_t channels_;
  const T* source_ = nullptr;
  int64_t source_stride_ = 0;
};

}  // namespace torchmlip
