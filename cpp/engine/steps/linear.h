// output = sum over terms of input @ matrices[element], plus bias[element] on the first component
#pragma once

#include "engine/array_math.h"
#include "engine/assembly.h"
#include "engine/kernel_jobs.h"

namespace torchmlip {

// A term may read a part of a wider input, from its number `first` on, and write a part of a wider
// output, from `output_first` on.
template <class T>
class LinearStep final : public Step<T> {
 public:
  LinearStep(Assembly<T>& assembly, const Json& fields) {
    RowsFor rows{};
    for (const Json& term : fields["terms"].items()) {
      const Buffer input = assembly.read_alike(*this, term["input"].text());
      add_term(assembly, term, input);
      rows = input.rows;
    }
    require(!terms_.empty(), "it has no term");
    if (fields.has("bias")) {
      const Array& bias = assembly.by_element(fields, "bias", {channels_});
      bias_ = {assembly.upload_rows(bias), bias.shape[0] > 1 ? padded(channels_) : 0};
    }
    require(rows == RowsFor::kOwned || !(this->signature.depends_on_element || bias_.stride),
            "only atoms have an element");
    assembly.write(*this, fields["output"].text(), rows, width_);
    this->signature.is_cheap = rows.kind == RowsFor::kListed || is_cheap();
    this->signature.is_repeatable = true;
  }

  void forward(const Tile<T>& tile) const override {
    T* output = this->output(tile);
    if (!first_term_fills_output()) tile.clear(output, width_);
    for (size_t k = 0; k < terms_.size(); ++k) {
      multiply(tile, job_of(k), this->input(tile, k), terms_[k].strips, output,
               k > 0 || !first_term_fills_output());
    }
    if (!bias_.data) return;
    const RowView<const T> bias{bias_.data, bias_.stride, bias_.stride ? tile.species : nullptr};
    tile.copy({bias, {output, width_}, padded(channels_), true});
  }

  void backward(const Tile<T>& tile) const override {
    for (size_t k = 0; k < terms_.size(); ++k) {
      if (T* gradient = this->grad_input(tile, k)) {
        multiply(tile, transposed(job_of(k)), this->grad_output(tile), terms_[k].transposed_strips,
                 gradient, this->adds(k));
      }
    }
  }

 private:
  struct Term {
    Linear job;
    const T *strips, *transposed_strips;
  };

  static Array with_padded_axis(const Array& array, size_t axis) {
    std::vector<int64_t> indices(padded(array.shape[axis]), -1);
    for (int64_t i = 0; i < array.shape[axis]; ++i) indices[i] = i;
    return take(array, axis, indices);
  }

  static int64_t offset_in(const Json& term, const char* key) {
    const int64_t offset = term.has(key) ? term[key].integer(0, kMostWidth) : 0;
    require(offset % kChannelBlock == 0, "'", key, "' is no multiple of ", kChannelBlock);
    return offset;
  }

  // The matrices are [elements or 1, sum of counts, input channels, output channels].
  void add_term(Assembly<T>& assembly, const Json& term, const Buffer& input) {
    const auto counts = term["counts"].integers(1, 1024);
    int64_t total = 0;
    for (const int64_t count : counts) total += count;
    const Array& given = assembly.by_element(term, "matrices", {total, kAny, channels_});
    channels_ = given.shape[3];
    const Array matrices = with_padded_axis(with_padded_axis(given, 2), 3);
    const int64_t elements = matrices.shape[0];
    Linear job = linear_job(term["components"].integers(1, kMaxWidth), counts, matrices.shape[2],
                            matrices.shape[3], elements);
    const int64_t first = offset_in(term, "first"), output_first = offset_in(term, "output_first");
    require(first + job.input_stride <= input.width && input.width % matrices.shape[2] == 0,
            "the matrices do not fit '", input.name, "'");
    this->signature.inputs.back().is_partial = job.input_stride < input.width;
    this->signature.depends_on_element |= elements > 1;
    job.input_stride = input.width;
    for (LinearBlock& block : job.blocks) {
      block.input_first += first, block.output_first += output_first;
    }
    width_ = std::max(width_, output_first + job.output_stride);
    const auto packed = [&](bool transpose) {
      std::vector<T> strips(matrices.values.size());
      pack_strips(job, elements, transpose, matrices.values.data(), strips.data());
      return assembly.upload(strips);
    };
    terms_.push_back({job, packed(false), packed(true)});
  }

  // To run again: if an output takes few multiply-adds, or the inputs are much narrower.
  bool is_cheap() const {
    int64_t deepest = 0, inputs = 0;
    for (const Term& term : terms_) {
      deepest = std::max(deepest, term.job.blocks[0].depth);
      inputs += term.job.input_stride;
    }
    return deepest <= 32 || 2 * inputs <= width_;
  }

  bool first_term_fills_output() const { return terms_[0].job.output_stride == width_; }

  Linear job_of(size_t term) const {
    Linear job = terms_[term].job;
    job.output_stride = width_;
    return job;
  }

  static void multiply(const Tile<T>& tile, Linear job, const T* input, const T* strips, T* output,
                       bool add) {
    job.order = tile.rows;
    job.species = tile.species;
    tile.system.kernels.linear_product(job, tile.launch, input, strips, output, add);
  }

  std::vector<Term> terms_;
  RowView<const T> bias_{};
  int64_t channels_ = kAny, width_ = 0;
};

}  // namespace torchmlip
