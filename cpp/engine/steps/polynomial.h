// output[o, c] = sum over monomials of o of coefficients[element, monomial, c] * three inputs[., c]
#pragma once

#include <map>

#include "engine/array_math.h"
#include "engine/assembly.h"
#include "engine/codegen/routines.h"
#include "engine/kernel_jobs.h"

namespace torchmlip {

// With one output component, the gradient is known in the forward pass up to a factor for each
// channel. Those *slopes* are then a second output, and the backward pass only multiplies them.
template <class T>
class PolynomialStep final : public Step<T> {
 public:
  PolynomialStep(Assembly<T>& assembly, const Json& fields) {
    const Buffer input = assembly.read(*this, fields["input"].text(), RowsFor::kOwned);
    const Array& monomials = assembly.array(fields, "monomials", {kAny, 4});
    const Array& given = assembly.by_element(fields, "coefficients", {monomials.shape[0], kAny});
    job_.channels = padded(given.shape[2]);
    job_.terms.input_width = int(fields["input_components"].integer(1, kMostComponents));
    require(input.width == job_.terms.input_width * job_.channels, "the coefficients do not fit '",
            input.name, "'");
    index_terms(assembly, monomials.indices(0, kMostComponents));
    const int64_t elements = assembly.element_count;
    const Array repeated = given.shape[0] < elements ? take(given, 0, Shape(elements, 0)) : Array();
    const Array& coefficients = given.shape[0] < elements ? repeated : given;
    job_.coefficients.value = assembly.upload_blocks(coefficients.values.data(), elements,
                                                     given.shape[1], given.shape[2]);

    Signature& signature = this->signature;
    const std::string& name = fields["output"].text();
    assembly.write(*this, name, RowsFor::kOwned, job_.terms.output_width * job_.channels);
    signature.saved = {has_slopes()
                           ? assembly.write(*this, name + "/slopes", RowsFor::kOwned, input.width)
                           : signature.inputs[0].buffer};
    signature.inputs[0].must_assign = !has_slopes();
    signature.is_repeatable = true;
    signature.depends_on_element = elements > 1;
  }

  int64_t scratch_bytes(const System<T>& system, int64_t atoms) const override {
    return system.kernels.polynomial_scratch_bytes(job_, atoms);
  }

  void forward(const Tile<T>& tile) const override {
    const Kernels<T>& kernels = tile.system.kernels;
    if (has_slopes()) {
      kernels.polynomial_with_slopes(job_for(tile), tile.launch, this->output(tile),
                                     this->output(tile, 1));
    } else {
      kernels.plain.polynomial_forward(job_for(tile), tile.launch, this->output(tile));
    }
  }

  void backward(const Tile<T>& tile) const override {
    if (has_slopes()) {
      tile.system.step_kernels.multiply(
          {this->output(tile, 1), this->grad_output(tile), this->grad_input(tile),
           job_.terms.input_width, job_.channels, this->adds()},
          tile.launch);
    } else {
      tile.system.kernels.plain.polynomial_backward(
          job_for(tile), tile.launch, this->grad_output(tile), {this->grad_input(tile), nullptr});
    }
  }

 private:
  static constexpr int64_t kMostComponents = 1 << 14;

  bool has_slopes() const { return job_.terms.output_width == 1; }

  // A monomial is three factors, of which `input_components` stands for 1, and the output. Those
  // that begin alike should be consecutive.
  void index_terms(Assembly<T>& assembly, const std::vector<int64_t>& monomials) {
    std::vector<PolynomialPair> pairs;
    std::map<std::pair<int32_t, int32_t>, int32_t> slot_of;
    for (const int64_t* term = monomials.data(); term < monomials.data() + monomials.size();
         term += 4) {
      require(std::max({term[0], term[1], term[2]}) <= job_.terms.input_width,
              "a monomial has a factor that the input lacks");
      if (pairs.empty() || pairs.back().first != term[0] || pairs.back().second != term[1]) {
        pairs.push_back({int32_t(term[0]), int32_t(term[1]), 0});
      }
      pairs.back().term_end = ++job_.terms.term_count;
      slot_of[{term[2], term[3]}];
      job_.terms.output_width = std::max(job_.terms.output_width, int(term[3]) + 1);
    }
    std::vector<PolynomialSlot> slots;
    for (auto& [slot, index] : slot_of) {
      index = int32_t(slots.size());
      slots.push_back({slot.first, slot.second});
    }
    std::vector<int32_t> term_slots;
    for (size_t i = 0; i < monomials.size(); i += 4) {
      term_slots.push_back(slot_of[{monomials[i + 2], monomials[i + 3]}]);
    }
    job_.terms.pair_count = int(pairs.size());
    job_.terms.slot_count = int(slots.size());
    const auto upload = [&](const auto& values) { return assembly.upload(values); };
    const auto with_tables = [&](const auto& place) {
      PolynomialTerms terms = job_.terms;
      terms.pairs = place(pairs), terms.slots = place(slots), terms.term_slots = place(term_slots);
      return terms;
    };
    if (assembly.is_for_host()) {
      job_.terms = with_tables(upload);
      routines_ = polynomial_routines(job_.terms);
      job_.terms.routines = routines_.get();
    } else {
      const auto in_place = [](const auto& values) { return values.data(); };
      job_.terms.gathered = GatheredTables(with_tables(in_place)).placed(upload);
    }
  }

  Polynomial<T> job_for(const Tile<T>& tile) const {
    Polynomial<T> job = job_;
    job.order = tile.rows;
    job.species = tile.species;
    job.input.value = this->input(tile);
    return job;
  }

  Polynomial<T> job_{};
  std::shared_ptr<const Routines> routines_;
};

}  // namespace torchmlip
