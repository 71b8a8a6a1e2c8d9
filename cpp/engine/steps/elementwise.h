// The steps that work number by number, on the rows of atoms, of a list or of the structure.
#pragma once

#include <map>

#include "engine/assembly.h"

namespace torchmlip {

// output = rows[element], or the one row of the structure
template <class T>
class ConstantStep final : public Step<T> {
 public:
  ConstantStep(Assembly<T>& assembly, const Json& fields) {
    const bool is_by_atom = fields["type"].text() == "embedding";
    const int64_t count = is_by_atom ? assembly.element_count : 1;
    const Array& rows = assembly.array(fields, "rows", {count, kAny, kAny});
    rows_ = assembly.upload_rows(rows);
    width_ = rows.shape[1] * padded(rows.shape[2]);
    is_by_element_ = count > 1;
    assembly.write(*this, fields["output"].text(),
                   is_by_atom ? RowsFor::kOwned : RowsFor::kStructure, width_);
    this->signature.is_cheap = true;
  }

  void forward(const Tile<T>& tile) const override {
    const RowView<const T> by_element{rows_, width_, tile.species}, shared{rows_, 0};
    tile.copy({is_by_element_ ? by_element : shared, {this->output(tile), width_}, width_});
  }

 private:
  const T* rows_;
  int64_t width_;
  bool is_by_element_;
};

// output = sum over terms of factor * input[first : first + width]
template <class T>
class SumStep final : public Step<T> {
 public:
  SumStep(Assembly<T>& assembly, const Json& fields)
      : width_(fields["width"].integer(1, kMostWidth)) {
    RowsFor rows{};
    for (const Json& term : fields["terms"].items()) {
      const Buffer input = assembly.read_alike(*this, term["input"].text());
      terms_.push_back({T(term["factor"].number()), term["first"].integer(0, input.width - width_),
                        input.width});
      this->signature.inputs.back().is_partial = input.width > width_;
      rows = input.rows;
    }
    require(!terms_.empty(), "it has no term");
    assembly.write(*this, fields["output"].text(), rows, width_);
    this->signature.is_cheap = true;
  }

  void forward(const Tile<T>& tile) const override {
    for (size_t k = 0; k < terms_.size(); ++k) {
      const auto [factor, first, stride] = terms_[k];
      tile.copy({{this->input(tile, k) + first, stride},
                 {this->output(tile), width_},
                 width_,
                 k > 0,
                 factor});
    }
  }

  void backward(const Tile<T>& tile) const override {
    for (size_t k = 0; k < terms_.size(); ++k) {
      const auto [factor, first, stride] = terms_[k];
      if (T* gradient = this->grad_input(tile, k)) {
        tile.copy({{this->grad_output(tile), width_},
                   {gradient + first, stride},
                   width_,
                   this->adds(k),
                   factor});
      }
    }
  }

 private:
  struct Term {
    T factor;
    int64_t first, stride;
  };

  const int64_t width_;
  std::vector<Term> terms_;
};

// output = gain * function(input + shift)
template <class T>
class ActivationStep final : public Step<T> {
 public:
  ActivationStep(Assembly<T>& assembly, const Json& fields) {
    static const std::map<std::string, Function> functions = {{"silu", Function::kSilu},
                                                              {"tanh", Function::kTanh},
                                                              {"sigmoid", Function::kSigmoid},
                                                              {"sqrt", Function::kSqrt},
                                                              {"reciprocal", Function::kReciprocal},
                                                              {"relu", Function::kRelu}};
    const std::string& name = fields["function"].text();
    require(functions.contains(name), "the function '", name, "' is unknown");
    const Buffer input = assembly.read_alike(*this, fields["input"].text());
    job_.function = functions.at(name);
    job_.gain = T(fields["gain"].number());
    require(job_.gain != 0, "the gain is zero");
    job_.shift = T(fields["shift"].number());
    job_.width = input.width;
    assembly.write(*this, fields["output"].text(), input.rows, input.width);
    this->signature.saved = {this->signature.inputs[0].buffer};
    if (job_.function == Function::kSilu)
      this->signature.saved.push_back(this->signature.outputs[0]);
    this->signature.is_cheap = true;
  }

  void forward(const Tile<T>& tile) const override {
    run(tile, nullptr, this->output(tile), false);
  }
  void backward(const Tile<T>& tile) const override {
    run(tile, this->grad_output(tile), this->grad_input(tile), this->adds());
  }

 private:
  void run(const Tile<T>& tile, const T* grad_output, T* output, bool add) const {
    tile.system.step_kernels.activate(
        {job_.function, job_.gain, job_.shift, job_.width, this->input(tile), grad_output, output,
         add, this->output(tile)},
        tile.launch);
  }

  Activation<T> job_{};
};

// gate:  output[k, c] = input[k, c] * other[c]
// dot:   output[c] = sum over k of input[k, c] * other[k, c]
// scale: output = input * other[column]
template <class T>
class ProductStep final : public Step<T> {
 public:
  ProductStep(Assembly<T>& assembly, const Json& fields)
      : is_dot_(fields["type"].text() == "dot"), is_scale_(fields["type"].text() == "scale") {
    const Buffer input = assembly.read_alike(*this, fields["input"].text());
    const Buffer other = assembly.read_alike(*this, fields["other"].text());
    components_ = is_scale_ ? 1 : fields["components"].integer(1, 1024);
    channels_ = input.width / components_;
    const int64_t other_width = is_scale_ ? kChannelBlock : is_dot_ ? input.width : channels_;
    require(input.width % (components_ * kChannelBlock) == 0 && other.width == other_width, "'",
            input.name, "' and '", other.name, "' do not fit each other");
    if (is_scale_) column_ = fields["column"].integer(0, kChannelBlock - 1);
    assembly.write(*this, fields["output"].text(), input.rows, is_dot_ ? channels_ : input.width);
    Signature& signature = this->signature;
    signature.inputs[1].is_partial = is_scale_;
    signature.saved = {signature.inputs[0].buffer, signature.inputs[1].buffer};
    signature.is_cheap = true;
  }

  void forward(const Tile<T>& tile) const override {
    const StepKernels<T>& kernels = tile.system.step_kernels;
    run(tile,
        is_scale_ ? kernels.scale
        : is_dot_ ? kernels.dot
                  : kernels.multiply,
        this->input(tile), this->input(tile, 1), this->output(tile), false);
  }

  void backward(const Tile<T>& tile) const override {
    const StepKernels<T>& kernels = tile.system.step_kernels;
    const T *input = this->input(tile), *other = this->input(tile, 1),
            *incoming = this->grad_output(tile);
    T *grad_input = this->grad_input(tile), *grad_other = this->grad_input(tile, 1);
    if (is_dot_) {
      run(tile, kernels.multiply, other, incoming, grad_input, this->adds());
      run(tile, kernels.multiply, input, incoming, grad_other, this->adds(1));
    } else {
      run(tile, is_scale_ ? kernels.scale : kernels.multiply, incoming, other, grad_input,
          this->adds());
      run(tile, is_scale_ ? kernels.project : kernels.dot, incoming, input, grad_other,
          this->adds(1));
    }
  }

 private:
  void run(const Tile<T>& tile, typename StepKernels<T>::Product kernel, const T* first,
           const T* second, T* output, bool add) const {
    if (output) kernel({first, second, output, components_, channels_, add, column_}, tile.launch);
  }

  const bool is_dot_, is_scale_;
  int64_t components_, channels_, column_ = 0;
};

}  // namespace torchmlip
